import { expect } from "vitest";
import { MINUTE } from "../../../src/lib/clock.ts";
import { ALICE, account, BOB, checksummed, ETH, testWithAnvil } from "../../../testkit/anvil.ts";
import {
  airdrop,
  CODE,
  order,
  TRACING,
  towerBehindProvider,
} from "../../../testkit/evm-contracts.ts";

const BASE_USDC = "0x833589fcd6edb6e08f4c7c32d4f71b54bda02913";
const PAYER = account("e1");

async function watching(meddle = undefined) {
  const world = await towerBehindProvider(meddle);
  await world.place(PAYER, CODE.pays, 50n * ETH);
  await world.owner.post("wallets", { address: ALICE });
  async function balances() {
    await world.synced();
    return (await world.owner.get(`wallets/${ALICE}/balances`)).balances;
  }
  return Object.assign(world, { balances });
}

testWithAnvil(
  "a token from before the watch is found if well known, and can be added if not",
  async () => {
    const { anvil, owner, synced } = await towerBehindProvider();
    const token = await anvil.token(ALICE);
    // It says that everyone has 7.
    await anvil.rpc("anvil_setCode", BASE_USDC, "0x60075f5260205ff3");
    await anvil.mine();
    await synced();
    await owner.post("wallets", { address: ALICE });
    const tokens = async () => (await owner.get(`wallets/${ALICE}/balances`)).balances.slice(1);
    expect(await tokens()).toMatchObject([{ tokenAddress: BASE_USDC, total: "7" }]);

    const path = `wallets/${ALICE}/tokens`;
    for (const [tokenAddress, why] of [
      [BOB, "no ERC-20 token"],
      ["0x12", "40 hex digits"],
    ]) {
      const reply = await owner.call("POST", path, { tokenAddress });
      expect(reply).toMatchObject({ status: 400, body: { error: expect.stringContaining(why) } });
    }
    await owner.post(path, { tokenAddress: checksummed(token.address) });
    expect(await tokens()).toMatchObject([
      { symbol: "TST", total: String(1_000_000n * ETH), added: true },
      {},
    ]);
    await owner.ok("DELETE", `${path}/${token.address}`);
    expect(await tokens()).toHaveLength(1);
  },
);

testWithAnvil("airdrops push no token off the list, and a list that is cut says so", async () => {
  const { anvil, balances } = await watching();
  const real = await anvil.token(BOB, "REAL");
  await real.call(BOB, "transfer", ALICE, 5n);
  await airdrop(anvil, ALICE, 205);
  const [ether, first, ...others] = await balances();
  expect([ether.hasMoreTokens, first.symbol, others.length]).toEqual([true, "REAL", 199]);
});

for (const isArchive of [true, false]) {
  testWithAnvil(
    `the plot opens with the first balance and keeps its past, ${isArchive ? "with" : "without"} old states`,
    async () => {
      const { anvil, clock, provider, balances } = await watching(TRACING.none);
      provider.meddle = async (call) =>
        !isArchive &&
        call.method === "eth_getBalance" &&
        Number(call.params[1]) < (await anvil.height())
          ? { error: { code: -32000, message: "missing trie node" } }
          : TRACING.none(call);
      const plot = async () => (await balances())[0].history;
      const inEther = (points) => points.map(({ confirmed }) => Number(BigInt(confirmed) / ETH));
      await anvil.pay(BOB, ALICE, 2n * ETH);
      await anvil.pay(BOB, ALICE, ETH);
      const past = await plot();
      expect(inEther(past)).toEqual([1000, 1002, 1003]);

      clock.advance(MINUTE);
      await anvil.send({ from: BOB, to: PAYER, data: order(ALICE, 7n * ETH) });
      expect(await plot()).toMatchObject([...past, { confirmed: String(1010n * ETH) }]);
      const undo = await anvil.forkPoint();
      await anvil.pay(BOB, ALICE, ETH);
      expect(inEther(await plot())).toEqual([1000, 1002, 1003, 1010, 1011]);
      await undo();
      await anvil.mine(2);
      expect(inEther(await plot())).toEqual([1000, 1002, 1003, 1010]);
    },
  );
}

testWithAnvil(
  "a transfer to oneself and a reverted send move nothing, and a contract's payment does",
  async () => {
    const { anvil, owner, hook, transactionsOf, alertsOf } = await watching();
    const token = await anvil.token(BOB);
    await token.call(BOB, "transfer", ALICE, 9n);
    await anvil.pay(ALICE, ALICE, 20n * ETH);
    await token.call(ALICE, "transfer", ALICE, 9n);
    await anvil.send({ from: ALICE, to: token.address, value: 20n * ETH });
    await anvil.send({ from: BOB, to: PAYER, data: order(ALICE, 2n * ETH) });
    expect((await transactionsOf(ALICE)).map(({ sentWei }) => sentWei)).toEqual(Array(5).fill("0"));
    expect(await alertsOf(ALICE)).toMatchObject([{ anomalyType: "failed_tx" }]);
    expect(JSON.stringify(hook.bodies)).not.toContain("20 ETH");
    const lines = (await owner.get(`wallets/${ALICE}/export`)).trim().split("\r\n").slice(1);
    const cells = lines
      .map((line) => line.split(","))
      .map((row) => [4, 6, 7, 10].map((n) => row[n]).join(" "));
    expect(cells).toEqual([
      `confirmed received ETH ${2n * ETH}`,
      "failed sent ETH 0",
      "confirmed sent ETH 0",
      "confirmed self TST 0",
      "confirmed self ETH 0",
      "confirmed received TST 9",
    ]);
  },
);
