import { expect } from "vitest";
import { ALICE, BOB, CAROL, ETH, testWithAnvil } from "../../../testkit/anvil.ts";
import { airdrop } from "../../../testkit/evm-contracts.ts";
import { programStage, runToEnd } from "../../../testkit/program.ts";
import { guardedSafe, paying } from "../../../testkit/safe.ts";

for (const traces of ["on", "off"]) {
  testWithAnvil(
    `with traces ${traces}, a co-signed payment is silent, and one without Belfry rings once`,
    async () => {
      const world = await guardedSafe({ query: `?traces=${traces}` });
      const { anvil, owner, wallet, address, until } = world;
      async function alerts() {
        const height = await anvil.height();
        const query = world.tower.store.db.selectFrom("wallet_checkpoints").select("height");
        // With traces, that takes the routine comparison.
        await until(async () => (await query.executeTakeFirst())?.height === height, 10_000);
        return (await owner.get(`wallets/${address}/alerts`)).alerts;
      }
      await wallet.settles(await wallet.pay(paying(BOB, ETH)));
      expect(await alerts()).toEqual([]);
      const txHash = await anvil.execute(address, { to: CAROL, value: ETH });
      expect(await alerts()).toMatchObject([{ txHash, details: { guarded: true } }]);
    },
  );
}

testWithAnvil("airdrops push no token off a Safe's list", async () => {
  const { anvil, wallet, address, until } = await guardedSafe();
  const real = await anvil.token(ALICE, "REAL");
  await real.call(ALICE, "transfer", address, 5n);
  await airdrop(anvil, address, 30);
  await until(() => wallet.balance(31));
  expect(await wallet.balance(1)).toMatchObject({ asset: { symbol: "REAL" }, total: "5" });
});

testWithAnvil("the co-signer is refused a chain in light mode", async () => {
  const { base } = await programStage();
  const source = "base=evm:http://127.0.0.1:1?mode=light";
  const { code, stderr } = await runToEnd([...base, "--cosigner", "--source", source]);
  expect([code, stderr]).toEqual([1, expect.stringContaining("has to read the blocks of base")]);
});
