import { expect, test } from "vitest";
import { PracticeChain } from "../../src/demo/index.ts";
import { outpoint } from "../../src/lib/bitcoin/transaction.ts";
import { dice } from "../../testkit/random.js";
import { calmDown, mishaps, randomRun } from "../../testkit/random-run.ts";
import { startTower } from "../../testkit/tower.ts";

const SEEDS = process.env.MODEL_SEEDS?.split(",") ?? ["1", "2", "3", "4", "5", "6"];
const STEPS = 250;

test.each(SEEDS)(
  "every lasting spend alerts every device, and nothing else does (seed %s)",
  async (seed) => {
    const chance = dice(seed);
    const { below, pick } = chance;
    const world = await startTower({ chain: new PracticeChain({ seed, height: 20 }) });
    const { chain, expo } = world;
    const phones = ["a", "b", "c", "d"].map((name) => world.newPhone(name));
    const vaults = Array.from({ length: 30 }, () => chain.newVault());
    const outputOf = (vault) => outpoint(vault.commitment.txid, 0);
    /** What was promised with a 200, and each txid that ever spent a vault. */
    const watches = new Map();
    const spends = new Map();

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
      ...mishaps(world, chance, theft),
    ];

    /** Returns how many alerts were due. */
    async function check() {
      await calmDown(world);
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

    expect(await randomRun(world, chance, { steps: STEPS, actions, check })).toBeGreaterThan(10);
  },
);
