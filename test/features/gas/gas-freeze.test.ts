import { expect } from "vitest";
import { MINUTE } from "../../../src/lib/clock.ts";
import { ALICE, account, BOB, ETH, testWithAnvil as test } from "../../../testkit/anvil.ts";
import { guardedSafe, OWNERS, paying, towerWithSafe } from "../../../testkit/safe.ts";

const [PAYEE, BOT] = [account("e5"), account("f6")];

/** A Safe whose provider can turn every transaction down, while it answers all else. */
async function withFaultyProvider() {
  const world = await guardedSafe({ hasProvider: true });
  const { owner, provider, station, until } = world;
  const path = `gas-stations/${station.id}`;
  const jobs = async () => (await owner.get(`${path}/transactions`)).transactions;
  const newestJob = async (purpose) => (await jobs()).find((job) => job.purpose === purpose);
  return Object.assign(world, {
    path,
    newestJob,
    refuseSends() {
      provider.meddle = ({ method }) =>
        method === "eth_sendRawTransaction" ? { error: { code: -1, message: "busy" } } : undefined;
    },
    takeSends: () => Object.assign(provider, { meddle: undefined }),
    refused: (purpose) =>
      until(async () => (await newestJob(purpose))?.error?.includes("busy"), 2000),
    aMinute() {
      const end = world.clock.now() + MINUTE;
      return until(() => world.clock.now() >= end, 5000);
    },
  });
}

test("a withdrawal is refused while a Safe on the station's chain is frozen", async () => {
  const { owner } = await towerWithSafe();
  const [owned, safe] = [
    await owner.post("gas-stations", { network: "local" }),
    await owner.post("guarded-wallets", { name: "Frozen", ...OWNERS }),
  ];
  await owner.post(`guarded-wallets/${safe.id}/freeze`);
  expect(
    await owner.call("POST", `gas-stations/${owned.id}/withdrawals`, { address: BOB }),
  ).toMatchObject({ status: 403, body: { code: "FROZEN" } });
});

test("a Safe's freeze stops top-ups, which could empty the station as a withdrawal would", async () => {
  const { anvil, owner, ann, sam, wallet, path, aMinute, mining } = await withFaultyProvider();
  await sam.post(`${wallet.path}/freeze`);
  await owner.post("wallets", { address: BOT });
  await owner.ok("PUT", `${path}/auto-fuel`, { address: BOT, enabled: true });
  await aMinute();
  expect(await anvil.pool()).toEqual([]);
  expect((await owner.get(path)).frozen).toBe("A Safe that this station pays for is frozen.");

  const { approval } = await owner.post(`${wallet.path}/unfreeze`);
  await ann.post(`approvals/${approval.id}/approve`);
  await mining(async () => (await anvil.balanceOf(BOT)) > 0n);
  expect((await owner.get(path)).frozen).toBeNull();
});

test("a held withdrawal gives up its nonce and its ETH to a frozen Safe's cancellation", async () => {
  const world = await withFaultyProvider();
  const { anvil, owner, sam, wallet, path, station, newestJob } = world;
  world.refuseSends();
  await owner.post(`${path}/withdrawals`, { address: BOT, amount: String(ETH / 2n) });
  await world.refused("withdrawal");
  const spend = await wallet.pay(paying(PAYEE, ETH));
  await world.refused("execution");
  await sam.post(`${wallet.path}/freeze`);
  world.takeSends();
  await world.aMinute();
  expect(await anvil.pool()).toEqual([]);
  expect((await newestJob("withdrawal")).error).toMatch(/is frozen.*can still be mined/);

  const { body } = await wallet.submit(await sam.post(`spends/${spend.id}/cancel`));
  await wallet.settles(body);
  expect([await anvil.balanceOf(BOT), await anvil.balanceOf(PAYEE)]).toEqual([0n, 0n]);
  await world.until(async () => (await newestJob("withdrawal")).state === "dropped");
  expect(BigInt((await newestJob("withdrawal")).cost)).toBeLessThan(ETH / 1000n);
  expect(await anvil.balanceOf(station.address)).toBeGreaterThan(ETH / 2n);
});

test("a frozen Safe's held transaction does not stop another Safe, and goes after the freeze", async () => {
  const world = await withFaultyProvider();
  const { anvil, owner, ann, sam, wallet, mining } = world;
  world.refuseSends();
  const spend = await wallet.pay(paying(PAYEE, ETH));
  await world.refused("execution");
  await sam.post(`${wallet.path}/freeze`);
  world.takeSends();
  const other = await owner.post("guarded-wallets", { name: "Payroll", ...OWNERS });
  await mining(async () => (await owner.get(`guarded-wallets/${other.id}`)).address);
  expect(await anvil.balanceOf(PAYEE)).toBe(0n);
  expect(await owner.get(`spends/${spend.id}`)).toMatchObject({ hold: { state: "left" } });

  const { approval } = await owner.post(`${wallet.path}/unfreeze`);
  await ann.post(`approvals/${approval.id}/approve`);
  await wallet.settles(spend);
  expect(await anvil.balanceOf(PAYEE)).toBe(ETH);
});

test("a station goes on after the owners have used the nonce of a spend that it never got out", async () => {
  const world = await withFaultyProvider();
  const { anvil, wallet, address } = world;
  world.refuseSends();
  const spend = await wallet.pay(paying(PAYEE, ETH));
  await world.refused("execution");
  await anvil.execute(address, { to: ALICE, value: 1n });
  await wallet.reaches(spend, "replaced");
  world.takeSends();
  await wallet.settles(await wallet.pay(paying(PAYEE, 5n)));
  expect(await anvil.balanceOf(PAYEE)).toBe(5n);
});

test("a spend is not sent while its co-signed cancellation waits for cheaper gas", async () => {
  const world = await withFaultyProvider();
  const { anvil, owner, sam, wallet, path } = world;
  world.refuseSends();
  const spend = await wallet.pay(paying(PAYEE, ETH));
  await world.refused("execution");
  await owner.ok("PATCH", path, { maxGasPrice: "1" });
  const { body } = await wallet.submit(await sam.post(`spends/${spend.id}/cancel`));
  await world.aMinute();
  world.takeSends();
  await world.aMinute();
  expect(await anvil.pool()).toEqual([]);
  await owner.ok("PATCH", path, { maxGasPrice: String(10n ** 11n) });
  await wallet.settles(body);
});

test("a spend does not read as sent, and is judged again, while no source has taken it", async () => {
  const world = await withFaultyProvider();
  const { anvil, owner, wallet, provider, until } = world;
  let answer;
  provider.meddle = ({ method }) =>
    method === "eth_sendRawTransaction"
      ? new Promise((resolve) => {
          answer = resolve;
        })
      : undefined;
  const spend = await wallet.pay(paying(PAYEE, ETH));
  await until(() => answer);
  let rounds = 3;
  await until(() => rounds-- <= 0, 2000);
  await owner.post("rules", { type: "every", action: "deny" });
  world.takeSends();
  answer({ error: { code: -1, message: "busy" } });
  await world.aMinute();
  expect(await anvil.pool()).toEqual([]);
  expect(await owner.get(`spends/${spend.id}`)).toMatchObject({
    state: "signed",
    error: expect.stringContaining("Belfry has stopped sending it"),
  });
});
