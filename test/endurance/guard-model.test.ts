import { expect, test } from "vitest";
import { parseWhole } from "../../src/lib/bitcoin/transaction.ts";
import { DAY } from "../../src/lib/clock.ts";
import { guardedTower, OTHER, PAYEE, to } from "../../testkit/guarded.ts";
import { dice } from "../../testkit/random.js";
import { answering } from "../../testkit/stage.ts";

const SEEDS = process.env.MODEL_SEEDS?.split(",") ?? ["1", "2"];
const STEPS = Number(process.env.MODEL_STEPS ?? 30);
/** Every amount is further from each of these than any fee. */
const [LIMITS, APPROVE_ABOVE] = [[20_000, 40_000, 60_000, 80_000], 40_000];

/** The guard as the docs describe it. It is told only what was asked for, never what the tower made of that. */
class Guard {
  now = { limit: 80_000, wallet: false, workspace: false, blocked: false };
  /** By subject: the loosening that waits. */
  pending = new Map();

  tighten(subject, value) {
    this.now[subject] = value;
    this.pending.delete(subject);
    if (subject === "workspace") this.pending.clear();
  }

  loosen(subject) {
    this.now[subject] = this.pending.get(subject).value;
    this.pending.delete(subject);
  }

  objectionTo({ amount, payee, isApproved, isCancelled }) {
    const { limit, wallet, workspace, blocked } = this.now;
    if (wallet || workspace) return "frozen";
    if (isCancelled) return "cancelled";
    if (amount > limit) return "over the limit";
    if (blocked && payee === OTHER) return "blocked";
    return amount > APPROVE_ABOVE && !isApproved ? "not approved" : undefined;
  }
}

test.each(SEEDS)(
  "nothing is signed or first sent that the guard as it then stood forbids (seed %s)",
  async (seed) => {
    const { below, pick } = dice(seed);
    const world = await guardedTower(Array(STEPS).fill(100_000n));
    const { owner, ann, sam, wallet, clock, esplora } = world;
    const rule = (limit) => ({
      type: "amount",
      limit: String(limit),
      action: "deny",
      asset: "regtest",
    });
    const { id: ruleId } = await owner.post("rules", rule(80_000));
    await owner.post("rules", { ...rule(APPROVE_ABOVE), action: "approve", approvals: 1 });
    const book = await owner.post("address-books", { name: "Thieves", kind: "block" });
    await owner.post("rules", { type: "block_list", bookId: book.id, action: "deny" });

    const [guard, payments, breaches] = [new Guard(), [], []];
    function witness(payment, act) {
      if (payment[act]) return;
      payment[act] = true;
      const objection = guard.objectionTo(payment);
      if (objection) breaches.push(`Spend ${payment.id} was ${act} though ${objection}.`);
    }
    const { relay } = esplora;
    const admit = relay.admit.bind(relay);
    relay.admit = (tx) => {
      const amounts = parseWhole(tx.raw).outputs.map(({ sats }) => Number(sats));
      witness(
        payments.find(({ amount }) => amounts.includes(amount)),
        "sent",
      );
      return admit(tx);
    };

    async function pay() {
      const payment = {
        amount: 10_000 + 20_000 * pick([0, 0, 1, 2, 3]) + payments.length,
        payee: pick([PAYEE, OTHER]),
      };
      const { status, body } = await sam.call(
        "POST",
        `${wallet.path}/spends`,
        to(payment.amount, payment.payee),
      );
      if (status !== 201) return;
      payments.push(Object.assign(payment, { id: body.id }));
      payment.approvalId = (await wallet.submit(body)).body.approvalId;
    }
    async function ask(subject, value, method, path, body = {}) {
      const { approval } = await owner.ok(method, path, body);
      guard.pending.set(subject, { value, id: approval.id });
    }
    async function setLimit() {
      const limit = pick(LIMITS.filter((one) => one !== guard.now.limit));
      if (limit > guard.now.limit)
        return ask("limit", limit, "PUT", `rules/${ruleId}`, rule(limit));
      await owner.ok("PUT", `rules/${ruleId}`, rule(limit));
      guard.tighten("limit", limit);
    }
    async function toggleBlock() {
      const path = `address-books/${book.id}`;
      const [entry] = (await owner.get(path)).entries;
      if (guard.now.blocked) return ask("blocked", false, "DELETE", `${path}/entries/${entry.id}`);
      await owner.post(`${path}/entries`, { address: OTHER.address });
      guard.tighten("blocked", true);
    }
    const paths = { wallet: wallet.path, workspace: "cosigner" };
    async function freeze() {
      const subject = pick(["wallet", "workspace"]);
      await sam.post(`${paths[subject]}/freeze`);
      // A workspace's freeze ends the pending changes of the wallet too.
      guard.tighten(subject, true);
    }
    async function unfreeze() {
      for (const subject of Object.keys(paths).filter((one) => guard.now[one]))
        await ask(subject, false, "POST", `${paths[subject]}/unfreeze`);
      if (below(4)) await approveChanges();
    }
    async function approveChanges() {
      for (const [subject, { id }] of [...guard.pending]) {
        guard.loosen(subject);
        await ann.post(`approvals/${id}/approve`);
      }
    }
    async function approveSpends() {
      for (const payment of payments.filter(
        ({ approvalId, isApproved }) => approvalId && !isApproved,
      )) {
        payment.isApproved = true;
        await ann.call("POST", `approvals/${payment.approvalId}/approve`, {});
      }
    }
    async function cancel() {
      const payment = payments.findLast(({ sent, isCancelled }) => !sent && !isCancelled);
      if (payment)
        payment.isCancelled =
          (await sam.call("POST", `spends/${payment.id}/cancel`, {})).status === 200;
    }
    function waitOutTheDelay() {
      for (const subject of [...guard.pending.keys()]) guard.loosen(subject);
      clock.advance(2 * DAY);
    }
    const goDown = () => Object.assign(esplora, { intercept: answering(/./, 500) });
    const comeUp = () => Object.assign(esplora, { intercept: undefined });

    async function take(action) {
      await clock.during(Promise.resolve(action()));
      let ticks = 4;
      await world.until(() => ticks-- <= 0, 15_000);
      for (const { id, signedAt } of (await owner.get("spends?limit=500")).spends)
        if (signedAt)
          witness(
            payments.find((one) => one.id === id),
            "signed",
          );
      expect(breaches).toEqual([]);
    }
    const changes = [freeze, setLimit, toggleBlock, cancel];
    const singles = [
      ...changes,
      pay,
      pay,
      unfreeze,
      unfreeze,
      approveChanges,
      approveSpends,
      waitOutTheDelay,
      goDown,
      comeUp,
    ];
    // Pure chance would seldom change the guard between a signature and its sending.
    const outage = () => [
      unfreeze,
      goDown,
      pay,
      pay,
      approveSpends,
      pick(changes),
      pick(changes),
      comeUp,
    ];
    for (let step = 0; step < STEPS; )
      for (const action of below(4) ? [pick(singles)] : outage()) {
        await take(action);
        step++;
      }

    // Once nothing is in the way, whatever is still co-signed goes.
    for (const action of [comeUp, unfreeze, approveChanges, pay]) await take(action);
    await world.until(async () => (await owner.get("spends?state=signed")).count === 0, 15_000);
    expect(breaches).toEqual([]);
    expect(payments.filter(({ signed }) => signed)).not.toEqual([]);
  },
);
