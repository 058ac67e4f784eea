// Networks that are on only by default.
import { expect, test } from "vitest";
import { Settings } from "../../../src/cli/settings.ts";
import { readSources } from "../../../src/cli/source-options.ts";
import { HOUR } from "../../../src/lib/clock.ts";
import { claim, PASSWORD } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { feeScript } from "../../../testkit/rescue.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";
import { COLD } from "../../../testkit/wallets.js";

async function idleTower() {
  const world = await startTower({ isDefault: true, settled: false });
  const isIdle = async () => (await world.status()).idle === true;
  await world.until(isIdle);
  const wait = (time) => {
    const end = world.clock.now() + time;
    return world.until(() => world.clock.now() >= end, time / 100);
  };
  return Object.assign(world, { isIdle, wait });
}

test("only the sources that nobody named count as defaults", () => {
  const env = { BELFRY_SOURCE: "testnet=esplora:http://127.0.0.1:1", BELFRY_DISABLE_TAPE: "1" };
  const command = { optsWithGlobals: () => ({}) };
  const specs = readSources(new Settings(command, env));
  expect(specs.map(({ network, isDefault = false }) => `${network} ${isDefault}`)).toEqual([
    "bitcoin true",
    "bitcoin true",
    "testnet false",
  ]);
});

test("one on which nothing is watched makes no request, and its outage degrades nothing", async () => {
  const { chain, esplora, tower, wait } = await idleTower();
  chain.mineEmpty(150);
  await wait(HOUR);
  expect(esplora.requests).toEqual([]);
  await esplora.stop();
  await wait(HOUR);
  expect(await tower.health()).toMatchObject({ status: "ok", problems: [], events: [] });
});

test("the first vault wakes it at the tip, and a theft from before then rings", async () => {
  const { chain, esplora, phone, settle, isIdle } = await idleTower();
  const [old, next] = [chain.newVault(), chain.newVault()];
  chain.mine([old.trigger]);
  chain.mineEmpty(300);
  await phone.register([old, next]);
  expect((await phone.nextPush()).data.txid).toBe(old.trigger.txid);
  await settle();
  expect(await isIdle()).toBe(false);
  expect(esplora.requests.filter((path) => path.endsWith("/raw"))).toHaveLength(6);
  chain.mine([next.trigger]);
  expect((await phone.nextPush()).data.txid).toBe(next.trigger.txid);
});

test.each([
  ["wallets", { address: COLD.address }],
  ["vaults", { network: "regtest", name: "Savings", triggerTxIds: ["ab".repeat(32)] }],
  ["webhooks", { events: ["block.connected"] }],
])("it is followed for as long as it has %s, and then idle again", async (kind, body) => {
  const world = await idleTower();
  const [owner, hook] = [await claim(world), await started(new Hook())];
  const { id } = await owner.post(kind, { ...body, ...(body.events && { url: hook.target }) });
  await world.settle();
  await owner.ok("DELETE", `${kind}/${id}`);
  await world.until(world.isIdle);
  world.chain.mineEmpty(300);
  world.esplora.requests.length = 0;
  await world.phone.watch(world.chain.newVault());
  await world.settle();
  expect(world.esplora.requests.filter((path) => path.endsWith("/raw"))).toHaveLength(6);
});

test.each([
  ["by itself", () => {}],
  ["with the first vault", ({ phone, chain }) => phone.watch(chain.newVault())],
])("a deposit to the fee wallet while it is idle is found %s", async (_, wake) => {
  const world = await idleTower();
  const { chain, until } = world;
  const owner = await claim(world);
  chain.mine([chain.pay(await feeScript(owner), 70_000n)]);
  chain.mineEmpty(50);
  await wake(world);
  await until(async () => (await owner.get("fee-wallet")).wallets[0].balance === "70000", 5000);
  expect(await world.isIdle()).toBe(false);
});

testWithChromium("the Networks page says why one is not followed", async () => {
  const world = await idleTower();
  const [owner, page] = [await claim(world), await openPage()];
  await page.goto(`${world.url}/#networks`);
  await page.submit({ Email: owner.email, Password: PASSWORD }, "Sign in");
  await page.shows("Nothing is watched on this network");
  await inspect(page, "networks-idle");
  await page.setViewportSize({ width: 390, height: 800 });
  await inspect(page, "networks-idle-phone");
  expect(page.faults).toEqual([]);
});
