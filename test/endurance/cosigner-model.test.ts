import { expect, test } from "vitest";
import { PracticeChain } from "../../src/demo/index.ts";
import { parseWhole } from "../../src/lib/bitcoin/transaction.ts";
import { DAY } from "../../src/lib/clock.ts";
import { guardedTower, PAYEE, to } from "../../testkit/guarded.ts";
import { dice } from "../../testkit/random.js";
import { calmDown, mishaps, randomRun } from "../../testkit/random-run.ts";

const SEEDS = process.env.MODEL_SEEDS?.split(",") ?? ["1", "2"];
const INVOICES = 24;
const LIMIT = 640_000;

/** Each invoice is known by its amount. */
const amountOf = (invoice) => 50_000 + invoice;

test.each(SEEDS)(
  "no invoice is co-signed twice or past the limit, and each that is gets paid (seed %s)",
  async (seed) => {
    const chance = dice(seed);
    const chain = new PracticeChain({ seed });
    const world = await guardedTower(Array(30).fill(100_000n), { chain });
    const { owner, sam, wallet, clock, heard } = world;
    // Too deep for any reorg of the run.
    chain.mineEmpty(20);
    await owner.post("rules", {
      type: "velocity",
      limit: String(LIMIT),
      windowMs: 30 * DAY,
      action: "deny",
    });
    await world.settle();

    /** A client that does not know how its last try ended. The tower may refuse, or be blind. */
    async function pay(invoice) {
      const client = sam.with({ "x-idempotency-key": `invoice ${invoice}` });
      const { body } = await client.call("POST", `${wallet.path}/spends`, to(amountOf(invoice)));
      if (body.psbt) await wallet.submit(body);
    }
    function payAtOnce() {
      const [one, other] = [chance.below(INVOICES), chance.below(INVOICES)];
      return clock.during(Promise.all([one, one, other].map(pay)));
    }

    /** Every transaction that the tower ever sent, with what it pays. */
    const sent = new Map();
    const { relay } = world.esplora;
    const admit = relay.admit.bind(relay);
    relay.admit = (tx) => {
      const paid = parseWhole(tx.raw).outputs.find(({ script }) => script.equals(PAYEE.script));
      sent.set(tx.txid, Number(paid.sats));
      return admit(tx);
    };

    /** Returns how many were paid. */
    async function check() {
      await calmDown(world);
      const signed = await world.until(async () => {
        if (chain.mempool.size > 0) chain.mine();
        const { spends } = await owner.get("spends?limit=100");
        const signed = spends.filter(
          ({ state }) => !["unsigned", "waiting", "denied"].includes(state),
        );
        const isPaid = ({ state, txHash }) => state === "confirmed" && chain.find(txHash)?.height;
        return signed.every(isPaid) && signed;
      }, 1000);
      expect([...sent.keys()].sort()).toEqual(signed.map(({ txHash }) => txHash).sort());
      const amounts = [...sent.values()];
      expect(new Set(amounts).size).toBe(amounts.length);
      expect(amounts.reduce((sum, amount) => sum + amount, 0)).toBeLessThanOrEqual(LIMIT);
      expect(heard("wallet.alert").map(({ data }) => data.anomalyType)).not.toContain("cold_spend");
      return amounts.length;
    }

    const actions = [payAtOnce, payAtOnce, ...mishaps(world, chance, () => chain.spend())];
    await randomRun(world, chance, { steps: 150, actions, check });
    expect(sent.size).toBe(Math.floor(LIMIT / amountOf(INVOICES)));
    expect((await owner.get("spends?state=denied")).spends).not.toEqual([]);
  },
);
