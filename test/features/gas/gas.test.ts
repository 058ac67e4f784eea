import { expect } from "vitest";
import { hindranceOf } from "../../../src/features/gas/rules.ts";
import { DAY, MINUTE } from "../../../src/lib/clock.ts";
import { ALICE, account, BOB, ETH, testWithAnvil as test } from "../../../testkit/anvil.ts";
import { towerWithSafe } from "../../../testkit/safe.ts";

const [MILLI, GWEI] = [10n ** 15n, 10n ** 9n];
const [BOT, IDLE] = [account("e5"), account("f6")];

async function withStation(limits = {}) {
  const world = await towerWithSafe();
  const { anvil, owner } = world;
  const station = await owner.post("gas-stations", { network: "local", ...limits });
  const path = `gas-stations/${station.id}`;
  await anvil.pay(ALICE, station.address, ETH);
  for (const address of [BOT, IDLE]) await owner.post("wallets", { address });
  const jobs = async () => (await owner.get(`${path}/transactions`)).transactions.reverse();
  const fuel = (address, enabled = true) =>
    owner.call("PUT", `${path}/auto-fuel`, { address, enabled });
  const mined = (count) =>
    world.mining(
      async () => (await jobs()).filter(({ state }) => state === "mined").length === count,
    );
  async function drain() {
    await anvil.rpc("anvil_setBalance", BOT, "0x0");
    await anvil.mine();
  }
  return Object.assign(world, { station, path, jobs, fuel, mined, drain });
}

test("auto-fuel tops chosen wallets up to the cap, and a drained wallet gets no more than the budget", async () => {
  const world = await withStation({ dailyBudget: String(30n * MILLI) });
  const { anvil, owner, path, jobs, fuel, mined, drain, heard } = world;
  expect((await fuel(BOB)).status).toBe(404);
  expect((await owner.call("PATCH", path, { cap: "1" })).status).toBe(400);
  await anvil.pay(ALICE, BOT, MILLI);
  await world.until(
    async () => (await owner.get(`wallets/${BOT}/transactions`)).transactions.length === 1,
  );
  await fuel(BOT);
  await mined(1);
  expect([await anvil.balanceOf(BOT), await anvil.balanceOf(IDLE)]).toEqual([10n * MILLI, 0n]);
  await drain();
  await mined(2);
  await drain();
  expect((await world.until(() => heard("gas.hindered")[0])).data.hindrance).toBe("budget");
  expect(await jobs()).toHaveLength(2);
  expect(BigInt((await owner.get(path)).spentToday)).toBe(
    ETH - (await anvil.balanceOf(world.station.address)),
  );

  await fuel(BOT, false);
  await fuel(IDLE);
  world.clock.advance(DAY);
  await mined(3);
  expect([await anvil.balanceOf(BOT), await anvil.balanceOf(IDLE)]).toEqual([0n, 10n * MILLI]);
  expect(heard("gas.hindered").filter(({ reminder }) => !reminder)).toHaveLength(1);
});

test("a stuck transaction is re-priced under its nonce up to the most allowed, and a reorg pays nothing twice", async () => {
  const world = await withStation({ maxGasPrice: String(30n * GWEI) });
  const { anvil, owner, path, jobs, fuel, mined, heard } = world;
  await fuel(BOT);
  const first = await world.until(async () => (await anvil.pool())[0]);
  async function congest(gwei) {
    for (let n = 0; n < 2; n++) {
      await anvil.setBaseFee(gwei);
      await anvil.mine();
    }
    await anvil.setBaseFee(gwei);
    world.clock.advance(MINUTE);
  }
  await congest(40n);
  expect((await world.until(() => heard("gas.hindered")[0])).data.hindrance).toBe("price");
  expect(await jobs()).toMatchObject([{ state: "sent", txHash: first.hash }]);

  await congest(20n);
  const second = await world.until(async () =>
    (await anvil.pool()).find(({ hash }) => hash !== first.hash),
  );
  expect([second.nonce, BigInt(second.maxFeePerGas)]).toEqual([first.nonce, 30n * GWEI]);
  const undo = await anvil.forkPoint();
  await mined(1);
  await undo();
  await anvil.rpc("anvil_dropAllTransactions");
  await anvil.mine(3);
  await world.mining(() => heard("gas.mined").length === 2);
  expect([await jobs(), await anvil.balanceOf(BOT)]).toMatchObject([
    [{ nonce: 0, state: "mined" }],
    10n * MILLI,
  ]);
  await world.until(async () => (await owner.get(path)).hindrance === null);
});

test("an admin withdraws once for each key, and the station warns when it is low", async () => {
  const world = await withStation();
  const { anvil, owner, sam, path, mined, heard } = world;
  const order = { address: BOT, amount: String(ETH / 2n) };
  expect((await sam.call("POST", `${path}/withdrawals`, order)).status).toBe(403);
  const keyed = owner.with({ "x-idempotency-key": "refund" });
  const twins = await Promise.all([1, 2, 3].map(() => keyed.post(`${path}/withdrawals`, order)));
  expect(new Set(twins.map(({ id }) => id)).size).toBe(1);
  expect((await owner.call("POST", `${path}/withdrawals`, order)).body.code).toBe(
    "INSUFFICIENT_FUNDS",
  );
  await mined(1);
  expect([await anvil.balanceOf(BOT), heard("gas.low")]).toEqual([ETH / 2n, []]);

  await owner.post(`${path}/withdrawals`, { address: IDLE });
  await mined(2);
  expect(await anvil.balanceOf(IDLE)).toBeGreaterThan(499n * MILLI);
  await world.until(() => heard("gas.low").length === 1 && heard("gas.withdrawing").length === 2);
  expect(await owner.get(path)).toMatchObject({ low: true, spentToday: "0" });
  expect((await owner.get("warnings")).warnings.map(({ type }) => type)).toContain("gas.low");
});

test("a withdrawal that cannot go is given up, and a deleted wallet is fuelled no more", async () => {
  const world = await withStation({ maxGasPrice: "1" });
  const { owner, path, jobs, fuel } = world;
  await owner.post(`${path}/withdrawals`, { address: IDLE });
  await world.until(async () => (await jobs())[0].state === "dropped", 20_000);
  await owner.post(`${path}/withdrawals`, { address: IDLE, amount: "1" });
  expect((await fuel(BOT)).body.autoFuel).toEqual([BOT]);
  await owner.ok("DELETE", `wallets/${BOT}`);
  expect((await owner.get(path)).autoFuel).toEqual([]);
});

test("a top-up that is out may use the whole budget, and a new one leaves some budget and balance", () => {
  const limits = { dailyBudget: 100n, lowBalance: 10n };
  const kindOf = (purpose, means) =>
    hindranceOf(purpose, 20n, { free: 50n, spent: 0n, isSent: false, ...means }, limits)?.kind;
  expect(kindOf("top_up", { spent: 61n })).toBe("budget");
  expect(kindOf("top_up", { free: 29n })).toBe("balance");
  expect(kindOf("top_up", { spent: 80n, free: 20n, isSent: true })).toBeUndefined();
  expect(kindOf("execution", { spent: 80n, free: 20n })).toBeUndefined();
  expect(kindOf("execution", { spent: 81n })).toBe("budget");
});

test("a call that no block could hold never gets a nonce", async () => {
  const { anvil, owner, path, jobs } = await withStation();
  // It reverts unless it is left 17 million gas.
  await anvil.rpc("anvil_setCode", BOT, "0x63010366405a11600e57600080fd5b00");
  const { body } = await owner.call("POST", `${path}/withdrawals`, { address: BOT, amount: "1" });
  expect([body.error, await jobs()]).toEqual([
    expect.stringContaining("and the most is 16777216"),
    [],
  ]);
});

test("a nonce that someone else used up is never paid again under another", async () => {
  const world = await withStation();
  const { anvil, owner, path, jobs, station } = world;
  await owner.post(`${path}/withdrawals`, { address: BOT, amount: "1000" });
  await world.until(async () => (await anvil.pool())[0]);
  await anvil.send({
    from: station.address,
    to: IDLE,
    nonce: "0x0",
    gas: "0x5208",
    gasPrice: "0xee6b2800",
  });
  await world.until(async () => (await jobs())[0].state === "lost", 20_000);
  await owner.post(`${path}/withdrawals`, { address: BOT, amount: "7" });
  await world.mined(1);
  expect([(await jobs())[1].nonce, await anvil.balanceOf(BOT)]).toEqual([1, 7n]);
});
