import { parseTransaction } from "viem";
import { expect, test } from "vitest";
import { parseWhole } from "../../src/lib/bitcoin/transaction.ts";
import { HOUR } from "../../src/lib/clock.ts";
import { account, ETH, testWithAnvil } from "../../testkit/anvil.ts";
import { eventually } from "../../testkit/clock.ts";
import { guardedTower, OTHER, PAYEE, to } from "../../testkit/guarded.ts";
import { dice } from "../../testkit/random.js";
import { guardedSafe, paying } from "../../testkit/safe.ts";
import { answering } from "../../testkit/stage.ts";

const SEEDS = process.env.MODEL_SEEDS?.split(",") ?? ["1", "2"];
const STEPS = Number(process.env.MODEL_STEPS ?? 30);
/** Short enough to be waited out many times before the members' sessions end. */
const CHANGE_DELAY = 6 * HOUR;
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
    // A workspace's freeze ends every pending change.
    if (subject === "workspace") this.pending.clear();
  }

  loosen(subject) {
    this.now[subject] = this.pending.get(subject).value;
    this.pending.delete(subject);
  }

  objectionTo({ amount, isSuspect, isWithdrawal, isApproved, isCancelled }) {
    const { limit, wallet, workspace, blocked } = this.now;
    if (wallet || workspace) return "frozen";
    if (isWithdrawal) return undefined;
    if (isCancelled) return "cancelled";
    if (amount > limit) return "over the limit";
    if (blocked && isSuspect) return "blocked";
    return amount > APPROVE_ABOVE && !isApproved ? "not approved" : undefined;
  }
}

// Each chain calls `saw(amounts, act)` when a server is "shown" a signature, or is "sent" a
// transaction that it takes. Its `obstacles` last until `clear`.

async function onBitcoin(saw) {
  const world = await guardedTower(Array(STEPS).fill(100_000n));
  const { esplora, chain } = world;
  const admit = esplora.relay.admit.bind(esplora.relay);
  esplora.relay.admit = (tx) => {
    saw(
      parseWhole(tx.raw).outputs.map(({ sats }) => Number(sats)),
      "sent",
    );
    return admit(tx);
  };
  const failing = (paths) => () => Object.assign(esplora, { intercept: answering(paths, 500) });
  return {
    world,
    asset: "regtest",
    suspect: OTHER.address,
    order: ({ amount, isSuspect }) => to(amount, isSuspect ? OTHER : PAYEE),
    obstacles: [failing(/./), failing(/./), failing(/^\/tx$/)],
    clear: () => Object.assign(esplora, { intercept: undefined }),
    mine: () => chain.mempool.size > 0 && chain.mine(),
  };
}

/** The value is the second argument of a Safe's `execTransaction`. */
const amountsIn = (data = "") =>
  data.startsWith("0x6a761202") ? [Number(`0x${data.slice(74, 138)}`)] : [];

async function onSafe(saw) {
  const world = await guardedSafe({ hasProvider: true });
  const { anvil, provider, owner, station } = world;
  const [path, payee, suspect] = [`gas-stations/${station.id}`, account("e5"), account("f6")];
  let isRefusing = false;
  provider.meddle = ({ method, params }) => {
    if (method === "eth_estimateGas") saw(amountsIn(params[0].data), "shown");
    if (method !== "eth_sendRawTransaction") return undefined;
    if (isRefusing) return { error: { code: -32000, message: "txpool is full" } };
    const { data, value } = parseTransaction(params[0]);
    return void saw([...amountsIn(data), Number(value)], "sent");
  };
  const capGas = (wei) => owner.ok("PATCH", path, { maxGasPrice: String(wei) });
  const fill = (wei) => anvil.rpc("anvil_setBalance", station.address, `0x${wei.toString(16)}`);
  return {
    world,
    asset: "local",
    suspect,
    order: ({ amount, isSuspect }) => paying(isSuspect ? suspect : payee, amount),
    withdraw: (amount) => owner.call("POST", `${path}/withdrawals`, { address: payee, amount }),
    obstacles: [
      () => capGas(1),
      () => fill(0).then(() => anvil.mine()),
      () => {
        isRefusing = true;
      },
    ],
    /** A Safe's spend cannot be built or signed during this, so it comes on top of an obstacle. */
    goDown: () => Object.assign(provider, { intercept: answering(/./, 500) }),
    async clear() {
      [isRefusing, provider.intercept] = [false, undefined];
      await fill(ETH);
      await anvil.mine();
      await capGas(10n ** 11n);
    },
    mine: () => anvil.mine(),
  };
}

async function holdsTheGuard(open, seed) {
  const { below, pick } = dice(seed);
  const [guard, payments, withdrawals, breaches] = [new Guard(), [], [], []];
  function witness(payment, act) {
    if (!payment || payment[act]) return;
    payment[act] = true;
    const objection = guard.objectionTo(payment);
    if (objection)
      breaches.push(`The payment of ${payment.amount} was ${act} though ${objection}.`);
  }
  const chain = await open((amounts, act) =>
    witness(
      [...payments, ...withdrawals].find(({ amount }) => amounts.includes(amount)),
      act,
    ),
  );
  const { world, asset, clear, goDown = () => undefined } = chain;
  const { owner, ann, sam, wallet, clock } = world;
  const { approval } = await owner.ok("PATCH", "cosigner", { changeDelayMs: CHANGE_DELAY });
  await ann.post(`approvals/${approval.id}/approve`);
  const rule = (limit) => ({ type: "amount", limit: String(limit), action: "deny", asset });
  const { id: ruleId } = await owner.post("rules", rule(80_000));
  await owner.post("rules", { ...rule(APPROVE_ABOVE), action: "approve", approvals: 1 });
  const book = await owner.post("address-books", { name: "Thieves", kind: "block" });
  await owner.post("rules", { type: "block_list", bookId: book.id, action: "deny" });

  async function pay() {
    const payment = {
      amount: 10_000 + 20_000 * pick([0, 0, 1, 2, 3]) + payments.length,
      isSuspect: below(2) === 0,
    };
    const { status, body } = await sam.call("POST", `${wallet.path}/spends`, chain.order(payment));
    if (status !== 201) return;
    payments.push(Object.assign(payment, { id: body.id }));
    payment.approvalId = (await wallet.submit(body)).body.approvalId;
  }
  function withdraw() {
    withdrawals.push({ amount: 1000 + withdrawals.length, isWithdrawal: true });
    return chain.withdraw?.(withdrawals.at(-1).amount);
  }
  /** What the guard had let go before the change may still be on its way to the server. */
  async function tightened(subject, value) {
    await world.tower.idle();
    guard.tighten(subject, value);
  }
  async function ask(subject, value, method, path, body = {}) {
    const { approval } = await owner.ok(method, path, body);
    guard.pending.set(subject, { value, id: approval.id });
  }
  async function setLimit() {
    const limit = pick(LIMITS.filter((one) => one !== guard.now.limit));
    if (limit > guard.now.limit) return ask("limit", limit, "PUT", `rules/${ruleId}`, rule(limit));
    await owner.ok("PUT", `rules/${ruleId}`, rule(limit));
    await tightened("limit", limit);
  }
  async function toggleBlock() {
    const path = `address-books/${book.id}`;
    const [entry] = (await owner.get(path)).entries;
    if (guard.now.blocked) return ask("blocked", false, "DELETE", `${path}/entries/${entry.id}`);
    await owner.post(`${path}/entries`, { address: chain.suspect });
    await tightened("blocked", true);
  }
  const paths = { wallet: wallet.path, workspace: "cosigner" };
  async function freeze() {
    const subject = pick(["wallet", "workspace"]);
    await sam.post(`${paths[subject]}/freeze`);
    await tightened(subject, true);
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
  /** Returns whether the spend was dropped, or its cancellation co-signed. */
  async function cancelSpend({ id }) {
    const { status, body } = await sam.call("POST", `spends/${id}/cancel`, {});
    return (status === 201 ? (await wallet.submit(body)).status : status) === 200;
  }
  async function cancel() {
    const payment = payments.findLast(({ sent, isCancelled }) => !sent && !isCancelled);
    if (!payment || !(await cancelSpend(payment))) return;
    await world.tower.idle();
    payment.isCancelled = true;
  }
  async function waitOutTheDelay() {
    for (const subject of [...guard.pending.keys()]) guard.loosen(subject);
    clock.advance(CHANGE_DELAY);
    await eventually(async () => (await owner.get("rules")).pending.length === 0);
  }
  const obstruct = () => pick(chain.obstacles)();

  const allSpends = async () => (await owner.get("spends?limit=500")).spends;
  async function take(action) {
    await clock.during(Promise.resolve(action()));
    await chain.mine();
    let ticks = 4;
    await world.until(() => ticks-- <= 0, 15_000);
    for (const { id, signedAt } of await allSpends())
      if (signedAt)
        witness(
          payments.find((one) => one.id === id),
          "signed",
        );
    expect(breaches).toEqual([]);
    expect((await owner.get("rules")).rules[0].limit).toBe(String(guard.now.limit));
  }
  const changes = [freeze, setLimit, toggleBlock, cancel];
  const singles = [
    ...changes,
    pay,
    pay,
    withdraw,
    unfreeze,
    unfreeze,
    approveChanges,
    approveSpends,
    waitOutTheDelay,
    obstruct,
    goDown,
    clear,
  ];
  const inOrder =
    (...actions) =>
    async () => {
      for (const action of actions) await action();
    };
  // Pure chance would seldom change the guard between a signature and its sending.
  const outage = () => [
    inOrder(clear, unfreeze),
    inOrder(obstruct, pay, withdraw, pay),
    inOrder(...(below(2) ? [goDown] : []), approveSpends),
    pick(changes),
    pick(changes),
    clear,
  ];
  const secondThoughts = () => [inOrder(...Array(4).fill(setLimit), waitOutTheDelay, pay)];
  const single = () => [pick(singles)];
  for (let step = 0; step < STEPS; )
    for (const action of pick([single, single, secondThoughts, outage, outage])()) {
      await take(action);
      step++;
    }

  // Once nothing is in the way, whatever is co-signed confirms, or says that it has to be cancelled.
  await take(inOrder(clear, unfreeze, approveChanges, approveSpends, pay));
  await world.until(async () => {
    const open = (await allSpends()).filter(({ state }) => /^(signed|broadcast)$/.test(state));
    for (const spend of open)
      if (/stopped sending|Nothing has the Safe's nonce/.test(spend.error))
        await clock.during(cancelSpend(spend));
    await chain.mine();
    return open.length === 0;
  }, 15_000);
  expect(breaches).toEqual([]);
  expect(payments.filter(({ signed }) => signed)).not.toEqual([]);
}

const PROMISE = "nothing is signed or first sent that the guard as it then stood forbids";
for (const seed of SEEDS) {
  test(`on Bitcoin, ${PROMISE} (seed ${seed})`, () => holdsTheGuard(onBitcoin, seed));
  testWithAnvil(`for a Safe, ${PROMISE} (seed ${seed})`, () => holdsTheGuard(onSafe, seed));
}
