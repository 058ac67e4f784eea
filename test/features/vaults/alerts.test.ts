import { expect, test } from "vitest";
import { DAY, HOUR, MINUTE } from "../../../src/lib/clock.ts";
import { answering } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

/** A tower whose owner has been told of a trigger in the mempool. */
async function alerted(changes = {}) {
  const world = await startTower();
  const vault = await world.phone.watch(world.chain.newVault(), changes);
  await world.settle();
  world.chain.broadcast(vault.trigger);
  const first = await world.phone.nextPush();
  await world.settle();
  return Object.assign(world, { vault, first });
}

test("reminds every 6 hours on the first day, then daily, and stops after a week", async () => {
  const { phone, pass, first } = await alerted();
  for (const [n, gap] of [6, 6, 6, 6, 24, 24, 24, 24, 24].entries()) {
    await pass(gap * HOUR - 20 * MINUTE);
    expect(phone.pushes).toHaveLength(n + 1);
    await pass(20 * MINUTE);
    expect(phone.pushes[n + 1].data).toEqual({ ...first.data, attemptCount: n + 2 });
  }
  expect(phone.pushes[2].body).toContain("Attempt 3, first detected 12 hours ago.");
  expect(phone.pushes[6].body).toContain("Attempt 7, first detected 3 days ago.");
  await pass(30 * DAY);
  expect(phone.pushes).toHaveLength(10);
  expect(await phone.notifications()).toMatchObject([{ attemptCount: 10 }]);
});

test("reminds in Spanish, across a restart, until acknowledged", async () => {
  const { phone, vault, pass, stop, start } = await alerted({ locale: "es" });
  await stop();
  await start();
  await pass(6 * HOUR);
  expect(phone.pushes[1].body).toContain("Intento 2, detectado por primera vez hace 6 horas.");
  await phone.acknowledge(vault);
  await pass(DAY);
  expect(phone.pushes).toHaveLength(2);
});

test("an acknowledgement sent over five minutes before the theft silences nothing", async () => {
  const { chain, phone, pass } = await startTower();
  const vault = await phone.watch(chain.newVault());
  expect((await phone.acknowledge(vault)).status).toBe(200);
  await pass(HOUR / 12);
  chain.broadcast(vault.trigger);
  await phone.nextPush();
  expect(await phone.notifications()).toHaveLength(1);
});

test("a txid that only begins like a watched one does not ring", async () => {
  const { chain, phone, settle } = await startTower();
  const bystander = chain.spend();
  const triggerTxIds = [bystander.txid.slice(0, 32).padEnd(64, "0")];
  await phone.watch(chain.newVault(), {}, { triggerTxIds });
  chain.mine([bystander]);
  await settle();
  expect(phone.pushes).toEqual([]);
});

test("a fee bump, its confirmation and a reorg are all the same alert", async () => {
  const { chain, phone, vault, first, settle } = await alerted();
  chain.mineEmpty(5);
  await settle();
  chain.broadcast(vault.triggers[1]);
  await settle();
  expect(await phone.notifications()).toEqual([{ ...first.data, txid: vault.triggers[1].txid }]);
  chain.mine();
  chain.mineEmpty(5);
  await settle();
  chain.reorg({ depth: 6, firstBlock: [vault.triggers[2]] });
  await settle();
  expect(await phone.notifications()).toEqual([{ ...first.data, txid: vault.triggers[2].txid }]);
  expect(phone.pushes).toHaveLength(1);
});

test.each([
  [2, "mempool", 1],
  [2, "block", 1],
  [3, "mempool", 2],
  [3, "block", 2],
])("gone for %i blocks and then back in a %s makes %i alert(s)", async (blocks, where, alerts) => {
  const { chain, phone, vault, settle } = await alerted();
  await phone.acknowledge(vault);
  chain.evict(vault.trigger);
  chain.mineEmpty(blocks);
  await settle();
  if (where === "block") chain.mine([vault.trigger]);
  else chain.broadcast(vault.trigger);
  await settle();
  expect(phone.pushes.map(({ data }) => data.attemptCount)).toEqual(Array(alerts).fill(1));
  expect(await phone.notifications()).toHaveLength(alerts - 1);
});

test.each([0, 1])(
  "a return of trigger %i that shows before its blocks do rings once they show",
  async (n) => {
    const { chain, phone, vault, esplora, settle, polls } = await alerted();
    await phone.acknowledge(vault);
    esplora.intercept = answering(/tip/, 503);
    chain.evict(vault.trigger);
    chain.mineEmpty(3);
    await polls();
    chain.broadcast(vault.triggers[n]);
    await polls();
    esplora.intercept = undefined;
    await settle();
    expect(phone.pushes.map(({ data }) => data.txid)).toEqual([
      vault.trigger.txid,
      vault.triggers[n].txid,
    ]);
  },
);

test("a spend that nobody could watch for hours rings again, as it may have left and returned", async () => {
  const { chain, phone, vault, stop, start } = await alerted();
  await phone.acknowledge(vault);
  await stop();
  chain.mineEmpty(40);
  await start();
  expect((await phone.nextPush()).data).toMatchObject({
    txid: vault.trigger.txid,
    attemptCount: 1,
  });
});

test("so does one that was out of sight for hours while the tower ran", async () => {
  const { chain, phone, vault, esplora, settle } = await alerted();
  await phone.acknowledge(vault);
  await esplora.stop();
  chain.mineEmpty(40);
  await esplora.start();
  await settle();
  await settle();
  expect(phone.pushes.map(({ data }) => data.attemptCount)).toEqual([1, 1]);
});

test("absence is counted in blocks even when a reorg shortens the chain", async () => {
  const { chain, phone, vault, settle } = await alerted();
  chain.mine();
  chain.mineEmpty(5);
  await settle();
  await phone.acknowledge(vault);
  chain.reorg({ depth: 6, length: 1 });
  await settle();
  chain.mineEmpty(3);
  await settle();
  chain.broadcast(vault.triggers[1]);
  expect((await phone.nextPush()).data.txid).toBe(vault.triggers[1].txid);
});

test("an acknowledged spend that was mined into a gap stays quiet when the gap is filled", async () => {
  const { chain, phone, vault, esplora, settle, until, status } = await alerted();
  await phone.acknowledge(vault);
  esplora.intercept = answering(new RegExp(`${chain.mine().hash}/raw`), 404);
  chain.mineEmpty(5);
  await settle();
  esplora.intercept = undefined;
  await until(async () => (await status()).gaps.length === 0);
  await settle();
  expect(phone.pushes).toHaveLength(1);
});

test("a long look-back gets to its end through a server that fails now and then", async () => {
  const { chain, phone, esplora, settle } = await startTower();
  const vault = chain.newVault({ triggers: 60 });
  chain.mine([vault.triggers[59]]);
  await settle();
  let asked = 0;
  esplora.intercept = ({ url }, response) =>
    url.endsWith("/status") && ++asked % 25 === 0 && response.writeHead(503).end();
  await phone.watch(vault, {}, { commitment: undefined });
  expect((await phone.nextPush()).data.txid).toBe(vault.triggers[59].txid);
});

test("a stranger's long list does not hold up the owner's look-back on a public server", async () => {
  const { chain, phone, newPhone, esplora, settle, until } = await startTower({
    sources: ({ esplora }) => [`regtest=esplora:${esplora.url}?budget=6000`],
  });
  const vault = chain.newVault({ triggers: 5 });
  chain.mine([vault.trigger]);
  await settle();
  const statuses = () => esplora.requests.filter((path) => path.endsWith("/status")).length;
  await newPhone("stranger").watch(
    chain.newVault({ triggers: 1000 }),
    {},
    { commitment: undefined },
  );
  await until(() => statuses() > 0);
  await phone.watch(vault);
  await phone.nextPush();
  expect(statuses()).toBeLessThan(40);
});

test("a confirmed spend that a reorg removes for 3 blocks rings anew when it returns", async () => {
  const { chain, phone, vault, settle } = await alerted();
  chain.mine();
  await settle();
  await phone.acknowledge(vault);
  chain.reorg({ depth: 1, length: 4 });
  await settle();
  chain.broadcast(vault.trigger);
  expect((await phone.nextPush()).data.attemptCount).toBe(1);
});

test("an unanswered alert keeps ringing after its spend has vanished", async () => {
  const { chain, phone, vault, pass } = await alerted();
  chain.evict(vault.trigger);
  chain.mineEmpty(5);
  await pass(6 * HOUR);
  expect(phone.pushes.map(({ data }) => data.attemptCount)).toEqual([1, 2]);
  chain.broadcast(vault.triggers[1]);
  await pass(6 * HOUR);
  expect(phone.pushes.map(({ data }) => data.attemptCount)).toEqual([1, 2, 1, 2]);
  expect(await phone.notifications()).toHaveLength(1);
});

test("an acknowledged spend that is mined during downtime stays quiet", async () => {
  const { chain, phone, vault, settle, stop, start } = await alerted();
  await phone.acknowledge(vault);
  await stop();
  chain.mineEmpty(10);
  chain.mine();
  chain.mineEmpty(10);
  await start();
  await settle();
  expect(phone.pushes).toHaveLength(1);
});

test("a different spend after long downtime is a new alert", async () => {
  const { chain, phone, vault, stop, start } = await alerted();
  await phone.acknowledge(vault);
  await stop();
  chain.mineEmpty(10);
  chain.broadcast(vault.triggers[1]);
  await start();
  expect((await phone.nextPush()).data.txid).toBe(vault.triggers[1].txid);
});

test("a second listed spend that confirms on top of the first is a new alert", async () => {
  const { chain, phone, vault, settle } = await alerted();
  const second = chain.spend();
  await phone.watch(vault, {}, { triggerTxIds: [second.txid] });
  chain.mine();
  await settle();
  await phone.acknowledge(vault);
  chain.mine([second]);
  expect((await phone.nextPush()).data.txid).toBe(second.txid);
});

test("the look-back finds a long-opened vault of 60 triggers in one request", async () => {
  const { chain, phone, esplora, settle } = await startTower({
    before: ({ chain }) => chain.mineEmpty(100),
  });
  const vault = chain.newVault({ triggers: 60 });
  chain.mine([vault.triggers[41]]);
  chain.mineEmpty(30);
  await settle();
  await phone.watch(vault);
  expect((await phone.nextPush()).data.txid).toBe(vault.triggers[41].txid);
  await settle();
  expect(esplora.requests.filter((path) => path.startsWith("/tx/"))).toHaveLength(1);
});

test.each([
  ["a block", true, undefined],
  ["the mempool", false, undefined],
  ["a block of a server without outspend", true, answering(/outspend/, 404)],
])("the look-back finds a listed trigger in %s", async (_, mined, intercept) => {
  const { chain, phone, esplora, settle } = await startTower();
  esplora.intercept = intercept;
  const vault = chain.newVault({ triggers: 10 });
  chain.broadcast(vault.triggers[7]);
  if (mined) chain.mine();
  await settle();
  await phone.watch(vault, {}, intercept ? {} : { commitment: undefined });
  expect((await phone.nextPush()).data.txid).toBe(vault.triggers[7].txid);
});

test("a look-back that fails is kept across a restart, and never read as not found", async () => {
  const { chain, phone, esplora, settle, logged, stop, start } = await startTower();
  const vault = chain.newVault();
  chain.mine([vault.trigger]);
  await settle();
  esplora.intercept = answering(/^\/tx\//, 200, "<html>");
  await phone.watch(vault);
  await logged(/Cannot look back/);
  await stop();
  esplora.intercept = undefined;
  await start();
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test("a look-back that hangs delays no live alert", async () => {
  const { chain, phone, esplora, until } = await startTower({ patience: HOUR });
  esplora.intercept = (request) => request.url.startsWith("/tx/");
  const vault = await phone.watch(chain.newVault());
  await until(() => esplora.requests.some((path) => path.startsWith("/tx/")));
  chain.mine([vault.trigger]);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});
