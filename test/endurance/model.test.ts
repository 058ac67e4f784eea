import { expect, test } from "vitest";
import { PracticeChain } from "../../src/demo/index.ts";
import { outpoint } from "../../src/lib/bitcoin/transaction.ts";
import { MINUTE } from "../../src/lib/clock.ts";
import { dice } from "../../testkit/random.js";
import { answering } from "../../testkit/stage.ts";
import { startTower } from "../../testkit/tower.ts";

const SEEDS = process.env.MODEL_SEEDS?.split(",") ?? ["1", "2", "3", "4", "5", "6"];
const STEPS = 250;

const FAULTS = [
  undefined,
  undefined,
  undefined,
  answering(/./, 500),
  answering(/./, 429),
  answering(/./, 200, "nonsense"),
  answering(/raw$/, 404),
  answering(/raw$/, 200, "cut short"),
  answering(/mempool|^\/tx/, 503),
  (request) => request.socket.destroy(),
];

test.each(SEEDS)(
  "every lasting spend alerts every device, and nothing else does (seed %s)",
  async (seed) => {
    const { below, pick } = dice(seed);
    const world = await startTower({ chain: new PracticeChain({ seed, height: 20 }) });
    const { chain, esplora, expo } = world;
    const phones = ["a", "b", "c", "d"].map((name) => world.newPhone(name));
    const vaults = Array.from({ length: 30 }, () => chain.newVault());
    const outputOf = (vault) => outpoint(vault.commitment.txid, 0);
    /** What was promised with a 200, and each txid that ever spent a vault. */
    const watches = new Map();
    const spends = new Map();
    const branches = [];

    /** A spend of a vault that has none on the chain: mostly a listed one. */
    function theft() {
      const vault = pick(vaults.slice(0, 24));
      if (chain.spenderOf(outputOf(vault))?.height !== undefined) return chain.spend();
      const tx = below(4) ? pick(vault.triggers) : chain.spend(outputOf(vault));
      spends.set(tx.txid, vault.vaultId);
      return tx;
    }
    async function register() {
      const [phone, vault] = [pick(phones), pick(vaults)];
      const { status } = await phone.register([vault]);
      expect([200, 409]).toContain(status);
      watches.set(`${phone.pushToken} ${vault.vaultId}`, { phone, vault });
    }
    const actions = [
      ...Array(5).fill(register),
      () => chain.broadcast(theft()),
      () => chain.broadcast(theft()),
      () => chain.broadcast(chain.spend(outpoint(pick(vaults).commitment.txid, 1))),
      () => chain.mine([theft()]),
      () => chain.mine(),
      () => chain.mineEmpty(below(5)),
      () => chain.mempool.size && chain.evict(pick([...chain.mempool.values()])),
      () => {
        branches.push([...chain.blocks]);
        const depth = 1 + below(Math.min(12, chain.height - 1));
        chain.reorg({ depth, length: 0 });
        chain.mine([theft()]);
        chain.mineEmpty(Math.max(depth - 2 + below(4), 0));
      },
      () => {
        if (branches.length === 0 || below(2)) return;
        chain.adopt(pick(branches));
        chain.mempool.clear();
        chain.mineEmpty(1);
      },
      () => Object.assign(esplora, { intercept: pick(FAULTS) }),
      () => Object.assign(expo, { intercept: pick(FAULTS) }),
      async () => {
        await world.stop();
        chain.mine([theft()]);
        await world.start();
      },
    ];

    /** Ends every fault, lets the tower finish, and returns how many alerts were due. */
    async function check() {
      esplora.intercept = undefined;
      expo.intercept = undefined;
      chain.mineEmpty(1);
      await world.settle();
      await world.until(async () => (await world.status()).gaps.length === 0);
      await world.pass(MINUTE);
      for (const { to, data } of expo.delivered) {
        expect(watches.has(`${to} ${data.vaultId}`)).toBe(true);
        expect(spends.get(data.txid)).toBe(data.vaultId);
      }
      const due = [...watches.values()].filter(({ vault }) => {
        const spender = chain.spenderOf(outputOf(vault));
        // Esplora's mempool list has no inputs, so an unlisted spend is only due once it is mined.
        return spender && (spender.height !== undefined || vault.triggers.includes(spender.tx));
      });
      for (const { phone, vault } of due) {
        expect(phone.pushes.map(({ data }) => data.vaultId)).toContain(vault.vaultId);
        expect((await phone.notifications()).map(({ vaultId }) => vaultId)).toContain(
          vault.vaultId,
        );
      }
      return due.length;
    }

    let checked = 0;
    for (let step = 1; step <= STEPS; step++) {
      await pick(actions)();
      let ticks = below(8);
      await world.until(() => ticks-- <= 0, 500);
      if (step % 50 === 0) checked += await check();
    }
    expect(checked).toBeGreaterThan(10);
  },
);
