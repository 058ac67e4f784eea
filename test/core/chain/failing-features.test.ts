// A feature that fails holds up neither the cursor nor any other, and loses nothing.

import { sql } from "kysely";
import { expect, test } from "vitest";
import { buildTransaction } from "../../../src/demo/transactions.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { HOUR } from "../../../src/lib/clock.ts";
import { claim } from "../../../testkit/api.ts";
import { rescueTower } from "../../../testkit/rescue.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { watching } from "../../../testkit/tower.ts";
import { COLD, HOT, THIEF } from "../../../testkit/wallets.js";

async function withWallets() {
  const world = await watching();
  const { chain, until } = world;
  const [owner, hook] = [await claim(world), await started(new Hook())];
  await owner.post("webhooks", { url: hook.target, events: ["wallet.alert"] });
  await owner.post("wallets", { address: HOT.address });
  await owner.post("wallets", { address: COLD.address, cold: true });
  const balance = async ({ address }) => (await owner.get(`wallets/${address}/summary`)).balance;
  const savings = chain.pay(COLD.script, 50_000n);
  chain.mine([savings]);
  await until(async () => (await balance(COLD)).confirmed === "50000");
  await world.settle();
  const write = (work) => world.tower.store.write(work);
  return Object.assign(world, {
    hook,
    balance,
    theft: buildTransaction([outpoint(savings.txid, 0)], [{ script: THIEF.script, sats: 49_000n }]),
    setThresholds: (thresholds) =>
      write(({ db }) =>
        db.updateTable("wallets").set({ thresholds }).where("handle", "=", HOT.address).execute(),
      ),
    problem: () =>
      until(async () => (await world.tower.health()).problems.find((one) => /feature/.test(one))),
    recovers: () => until(async () => (await world.tower.health()).status === "ok", 1000),
  });
}

test("a damaged wallet silences no vault and no other wallet, and is named until it is mended", async () => {
  const world = await withWallets();
  const { chain, phone, vault, hook, theft, until, status, balance } = world;
  await world.setThresholds("{oops");
  const others = Array.from({ length: 280 }, (_, n) =>
    n % 40 ? chain.spend() : chain.pay(HOT.script, 1000n),
  );
  chain.mine([...others, vault.trigger, theft]);
  chain.mineEmpty(2);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  await until(() => hook.bodies.some(({ data }) => data.txHash === theft.txid));
  await until(async () => (await status()).scannedHeight === chain.height);
  expect(await world.problem()).toContain("The wallets feature cannot process");
  expect((await status()).sources).toMatchObject([{ state: "ok", error: null }]);

  await world.stop();
  await world.start();
  expect(await world.problem()).toContain("wallets.thresholds is damaged");
  await world.setThresholds("{}");
  await world.recovers();
  expect((await balance(HOT)).confirmed).toBe("7000");
});

test("nor does it in the mempool, and what it missed there is booked afterwards", async () => {
  const world = await withWallets();
  const { chain, phone, vault, hook, theft, until, balance } = world;
  await world.setThresholds("{oops");
  for (const one of [chain.pay(HOT.script, 7000n), vault.trigger, theft]) chain.broadcast(one);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  await until(() => hook.bodies.some(({ data }) => data.txHash === theft.txid));
  await world.problem();
  await world.setThresholds("{}");
  await world.recovers();
  expect((await balance(HOT)).pending).toBe("7000");
});

test("a feature that could not follow a reorg ends up on the best chain", async () => {
  const world = await withWallets();
  const { chain, phone, vault, until, status, balance } = world;
  const [undone, kept] = [chain.pay(HOT.script, 1000n), chain.pay(HOT.script, 20_000n)];
  chain.mine([undone]);
  await until(async () => (await balance(HOT)).confirmed === "1000");

  const mend = await world.hideTable("wallet_sightings");
  chain.reorg({ depth: 1, firstBlock: [kept, vault.trigger] });
  chain.mineEmpty(2);
  await phone.nextPush();
  await until(async () => (await status()).scannedHeight === chain.height);
  expect(await world.problem()).toContain("the database refused");

  await mend();
  await world.recovers();
  expect((await balance(HOT)).confirmed).toBe("20000");
});

test("a rescue that cannot be begun holds back no alert, and goes once it can", async () => {
  const world = await rescueTower();
  const { chain, hook, until } = world;
  const vault = await world.armed({}, { policy: "immediate" });
  const mend = await world.hideTable("rescue_jobs");
  chain.mine([vault.trigger]);
  await until(() => hook.types.includes("vault.triggered"));
  await mend();
  await until(() => vault.rescues.some(({ txid }) => chain.mempool.has(txid)));
  expect(hook.types.filter((type) => type === "vault.triggered")).toHaveLength(1);
});

test("nor does it cost an announced opening beside it its stand-down", async () => {
  const { chain, owner, tower, armed, quiet } = await rescueTower();
  const [waiting, broken] = [await armed({}, { policy: "manual" }), await armed()];
  const meant = await armed({}, { policy: "immediate" });
  await owner.post(`rescues/${meant.id}/stand-down`, { hours: 2 });
  chain.mine([waiting.trigger]);
  await waiting.reaches("waiting");
  await tower.store.write(({ db }) =>
    sql`create unique index one_waits on rescue_jobs (state) where state = 'waiting'`.execute(db),
  );
  for (const { trigger } of [broken, meant]) chain.broadcast(trigger);
  await meant.opening(({ state }) => state);
  await quiet();
  expect((await meant.read()).opening.state).toBe("stood-down");
  expect((await broken.read()).opening).toBeNull();
  expect(chain.mempool.has(meant.rescues[0].txid)).toBe(false);
});

test("a theft that the vaults' own failure held back rings once they work again", async () => {
  const world = await withWallets();
  const { chain, phone, vault, until, status } = world;
  const mend = await world.hideTable("sightings");
  chain.mine([vault.trigger]);
  await until(async () => (await status()).scannedHeight === chain.height);
  expect(await world.problem()).toContain("The vaults feature");
  expect(phone.pushes).toEqual([]);
  await mend();
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  await world.recovers();
});

test("a block that keeps failing is fetched ever more rarely", async () => {
  const world = await withWallets();
  const { chain, esplora, clock, until } = world;
  await world.setThresholds("{oops");
  const { hash } = chain.mine([chain.pay(HOT.script, 7000n)]);
  await world.problem();
  const since = clock.now();
  await until(() => clock.now() > since + HOUR, 10_000);
  const fetches = esplora.requests.filter((path) => path.includes(hash)).length;
  expect(fetches).toBeGreaterThan(2);
  expect(fetches).toBeLessThan(20);
});
