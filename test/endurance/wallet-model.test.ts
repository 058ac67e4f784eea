import { expect, test } from "vitest";
import { PracticeChain } from "../../src/demo/index.ts";
import { outpoint, parseWhole } from "../../src/lib/bitcoin/transaction.ts";
import { claim } from "../../testkit/api.ts";
import { dice } from "../../testkit/random.js";
import { calmDown, mishaps, randomRun } from "../../testkit/random-run.ts";
import { startTower } from "../../testkit/tower.ts";
import { COLD, HOT, PAYER } from "../../testkit/wallets.js";

const SEEDS = process.env.MODEL_SEEDS?.split(",") ?? ["1", "2", "3"];
const WALLETS = [COLD, HOT, PAYER];
const COINS_EACH = 12;

test.each(SEEDS)(
  "every mined spend of a cold wallet alerts, and its books match the chain (seed %s)",
  async (seed) => {
    const chance = dice(seed);
    const { below, pick } = chance;
    const chain = new PracticeChain({ seed });
    const savings = WALLETS.map(({ script }) =>
      chain.pay(script, ...Array(COINS_EACH).fill(9000n)),
    );
    // Too deep for any reorg of the run.
    chain.mine(savings);
    chain.mineEmpty(20);
    const coins = savings.flatMap(({ txid }) =>
      Array.from({ length: COINS_EACH }, (_, vout) => outpoint(txid, vout)),
    );
    const world = await startTower({ chain });
    const owner = await claim(world);
    const read = (wallet, what) => owner.get(`wallets/${wallet.address}/${what}`);
    for (const { address } of WALLETS) await owner.post("wallets", { address, cold: true });
    for (const wallet of WALLETS)
      await world.until(async () => (await read(wallet, "summary")).history.coverage === "full");
    await world.settle();

    const thefts = new Set();
    function theft() {
      const coin = pick(coins);
      if (chain.spenderOf(coin)?.height !== undefined) return chain.spend();
      const tx = chain.spend(coin);
      thefts.add(tx.txid);
      return tx;
    }
    const payment = () => chain.pay(pick(WALLETS).script, BigInt(1 + below(5000)));
    const setThresholds = (thresholds, wallets) =>
      world.tower.store.write(({ db }) => {
        const handles = wallets.map(({ address }) => address);
        return db
          .updateTable("wallets")
          .set({ thresholds })
          .where("handle", "in", handles)
          .execute();
      });
    const actions = [
      () => chain.broadcast(theft()),
      () => chain.broadcast(theft()),
      () => chain.broadcast(payment()),
      () => chain.mine([payment()]),
      () => (below(3) ? setThresholds("{}", WALLETS) : setThresholds("damaged", [pick(WALLETS)])),
      ...mishaps(world, chance, theft),
    ];

    /** Returns how many alerts were due. */
    async function check() {
      await setThresholds("{}", WALLETS);
      await calmDown(world);
      await world.until(async () => !(await world.status()).failingFeatures, 1000);
      await world.settle();
      let due = 0;
      for (const wallet of WALLETS) {
        const history = chain.historyOf((script) => script.equals(wallet.script));
        const mined = history.filter(({ height }) => height !== undefined).map(({ tx }) => tx);
        const stolen = mined.map(({ txid }) => txid).filter((txid) => thefts.has(txid));
        const { transactions } = await read(wallet, "transactions?limit=1000");
        const confirmed = transactions.filter(({ state }) => state === "confirmed");
        expect(confirmed.map(({ hash }) => hash).sort()).toEqual(
          mined.map(({ txid }) => txid).sort(),
        );
        const received = mined
          .flatMap(({ raw }) => parseWhole(raw).outputs)
          .reduce((sum, { script, sats }) => (script.equals(wallet.script) ? sum + sats : sum), 0n);
        const { balance } = await read(wallet, "summary");
        expect(balance.confirmed).toBe(String(received - 9000n * BigInt(stolen.length)));

        const { alerts } = await read(wallet, "alerts?limit=500");
        const rung = alerts
          .filter(({ anomalyType }) => anomalyType === "cold_spend")
          .map(({ txHash }) => txHash);
        expect(rung).toEqual(expect.arrayContaining(stolen));
        expect(rung.filter((txid) => !thefts.has(txid))).toEqual([]);
        due += stolen.length;
      }
      return due;
    }

    expect(await randomRun(world, chance, { steps: 150, actions, check })).toBeGreaterThan(5);
  },
);
