// Servers with a request budget. The test clock runs fast, so how soon a
// theft rings is counted in requests. scheduler.test.ts has the times.
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { newRescuable, PracticeChain, PracticeEsplora } from "../../../src/demo/index.ts";
import { buildTransaction } from "../../../src/demo/transactions.ts";
import { parseHeader } from "../../../src/lib/bitcoin/block.ts";
import { NETWORKS } from "../../../src/lib/bitcoin/networks.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { MINUTE } from "../../../src/lib/clock.ts";
import { claim } from "../../../testkit/api.ts";
import { DATA, testWithData } from "../../../testkit/needs.ts";
import { arm, rescueTower } from "../../../testkit/rescue.ts";
import { Hook } from "../../../testkit/services.ts";
import { answering, started } from "../../../testkit/stage.ts";
import { startTower, watching } from "../../../testkit/tower.ts";
import { COLD, THIEF } from "../../../testkit/wallets.js";

const WEEK_OF_BLOCKS = 1008;

const asked = ({ requests }, pattern) => requests.filter((path) => pattern.test(path)).length;

/** Starts a tower again, with a public server's budget. */
async function onBudget({ stop, start, esplora }, meanwhile = () => {}) {
  await stop();
  meanwhile();
  esplora.requests.length = 0;
  await start({ sources: [`regtest=esplora:${esplora.url}?budget=600`] });
}

test("a theft rings within two polls while rescues take the rest of the budget", async () => {
  const world = await rescueTower();
  const { chain, clock, esplora, phone, owner, until } = world;
  const victim = await phone.watch(chain.newVault());
  const rescues = [];
  for (let n = 0; n < 80; n++) {
    const shape = { triggers: 1, rates: [1], lockBlocks: n === 79 ? 20 : 400 };
    rescues.push(await arm(owner, newRescuable(chain, shape), { policy: "immediate" }, until));
  }
  await world.settle();
  await onBudget(world);
  const opened = chain.mine(rescues.map(({ trigger }) => trigger));
  const sent = () =>
    rescues.filter(({ ladders, trigger }) => chain.mempool.has(ladders[trigger.txid][0].txid));
  // The clock creeps while the database works, or a slow one would earn the tower a larger budget.
  const creep = (check) => until(check, 5);
  await until(() => asked(esplora, new RegExp(opened.hash)) > 0);
  for (const { read } of rescues) await creep(async () => (await read()).opening?.feeRate);
  await creep(() => sent().length >= 10);
  expect(sent().length).toBeLessThan(60);
  expect(sent()).toContain(rescues[79]);

  clock.advance(2 * MINUTE);
  await creep(async () => (await rescues[78].steps()).includes("rescue.endangered"));
  expect((await rescues[78].step("rescue.endangered")).body).toContain("waiting for its turn");

  const polls = asked(esplora, /tip\/hash/);
  const { hash } = chain.mine([victim.trigger]);
  await until(() => asked(esplora, new RegExp(hash)) > 0);
  expect(asked(esplora, /tip\/hash/) - polls).toBeLessThanOrEqual(2);
  expect((await phone.nextPush()).data.txid).toBe(victim.trigger.txid);

  // Neither repeats nor fee estimates keep a rescue from its first turn.
  const [estimates, since] = [asked(esplora, /fee-estimates/), clock.now()];
  await until(() => sent().length === rescues.length, 2000);
  const allowed = 2 + (clock.now() - since) / (10 * MINUTE);
  expect(asked(esplora, /fee-estimates/) - estimates).toBeLessThanOrEqual(allowed);
  await rescues[78].opening(({ danger }) => danger === null);
});

test("after a week off, each of 50 vaults is asked after before the old blocks are read", async () => {
  const world = await startTower();
  const { chain, phone, esplora, until, status } = world;
  const vaults = Array.from({ length: 50 }, () => chain.newVault());
  await phone.register(vaults);
  await world.newPhone("second").register(vaults);
  await world.settle();
  const unlisted = chain.spend(outpoint(vaults[49].commitment.txid, 0));
  await onBudget(world, () => {
    chain.mine([unlisted]);
    chain.mineEmpty(WEEK_OF_BLOCKS / 2);
    chain.mine([vaults[48].trigger]);
    chain.mineEmpty(WEEK_OF_BLOCKS / 2);
  });
  await until(() => asked(esplora, /outspend/) === 50);
  // The burst of 60, and five minutes of ten.
  expect(esplora.requests.length).toBeLessThanOrEqual(102);
  await until(() => phone.pushes.length === 2);
  expect(phone.pushes.map(({ data }) => data.txid).sort()).toEqual(
    [unlisted.txid, vaults[48].trigger.txid].sort(),
  );
  expect((await status()).scannedHeight).toBeLessThan(100);

  await world.stop();
  await world.start();
  await world.settle();
  expect(phone.pushes).toHaveLength(2);
});

test("after a few hours off, the blocks are just read, each once, with their hashes in pages", async () => {
  const world = await startTower();
  const { chain, phone, esplora, until, status } = world;
  const vaults = Array.from({ length: 120 }, () => chain.newVault());
  await phone.register(vaults);
  await world.settle();
  await onBudget(world, () => {
    chain.mineEmpty(10);
    chain.mine([vaults[119].trigger]);
    chain.mineEmpty(9);
  });
  await until(async () => (await status()).scannedHeight === chain.height);
  expect((await phone.nextPush()).data.txid).toBe(vaults[119].trigger.txid);
  expect(asked(esplora, /outspend/)).toBe(0);
  expect(asked(esplora, /raw/)).toBe(20);
  expect(asked(esplora, /block-height|blocks\/\d/)).toBeLessThanOrEqual(4);
});

test("a cached page of hashes from a branch that is gone hides no theft", async () => {
  const world = await watching();
  const { chain, phone, vault, esplora, until, status } = world;
  await onBudget(world, () => {
    chain.mineEmpty(8);
    const page = chain.blocks.map(({ hash }, height) => ({ id: hash, height })).reverse();
    esplora.intercept = answering(/^\/blocks\/\d/, 200, JSON.stringify(page));
    chain.reorg({ depth: 6, firstBlock: [vault.trigger] });
  });
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  await until(async () => (await status()).scannedHeight === chain.height);
});

test("after a week off, a rescue goes by its trigger's real depth, and a cold wallet rings", async () => {
  const world = await rescueTower();
  const { chain, owner, hook, until, status } = world;
  const gift = chain.pay(COLD.script, 50_000n);
  await owner.post("wallets", { address: COLD.address, cold: true });
  chain.mine([gift]);
  const vault = await world.armed({ lockBlocks: 432 });
  await onBudget(world, () => {
    chain.mineEmpty(WEEK_OF_BLOCKS - 400);
    const outputs = [{ script: THIEF.script, sats: 49_000n }];
    chain.mine([vault.trigger, buildTransaction([outpoint(gift.txid, 0)], outputs)]);
    chain.mineEmpty(399);
  });
  await world.inMempool(vault.rescues[0]);
  await until(() => hook.types.includes("wallet.alert") && hook.types.includes("vault.triggered"));
  expect((await vault.step("vault.triggered")).body).toContain("take the coins in 32 blocks");
  expect((await vault.read()).opening.blocksUntilTheft).toBe(32);
  expect((await status()).scannedHeight).toBeLessThan(200);
});

test("a second outage during a long catch-up is asked about too", async () => {
  const world = await watching();
  const { chain, phone, vault, esplora, until, status } = world;
  await onBudget(world, () => chain.mineEmpty(WEEK_OF_BLOCKS));
  await until(() => asked(esplora, /outspend/) === 1 && asked(esplora, /raw/) > 10);
  chain.mine([vault.trigger]);
  chain.mineEmpty(20);
  await until(() => phone.pushes.length > 0 || asked(esplora, /raw/) > 100, 1000);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  expect((await status()).scannedHeight).toBeLessThan(200);
});

test("a theft that a catch-up meets is told with the time that is really left", async () => {
  const world = await rescueTower();
  const { chain } = world;
  const vault = await world.armed({ lockBlocks: 144 }, { policy: "manual" });
  await world.stop();
  chain.mine([vault.trigger]);
  chain.mineEmpty(99);
  await world.start();
  expect((await vault.step("vault.triggered")).body).toContain("take the coins in 44 blocks");
});

test("a block that a lagging server lacks at first is asked for again, and makes no gap", async () => {
  const { chain, phone, vault, esplora, logs, tower } = await watching();
  const loggedAtStart = logs.length;
  let refusals = 4;
  esplora.intercept = (request, response) =>
    request.url.endsWith("/raw") && refusals-- > 0 && response.writeHead(404).end();
  chain.mine([vault.trigger]);
  await phone.nextPush();
  expect(esplora.requests.filter((path) => path.endsWith("/header"))).toEqual([]);
  expect(logs.slice(loggedAtStart).filter((line) => /gap|cannot/i.test(line))).toEqual([]);
  expect((await tower.health()).status).toBe("ok");
});

test("a block is fetched from one public server, though it takes seconds to come", async () => {
  const chain = new PracticeChain();
  const other = await started(new PracticeEsplora(chain));
  const { esplora, clock, until, status } = await startTower({
    chain,
    sources: ({ esplora }) =>
      [esplora, other].map(({ url }) => `regtest=esplora:${url}?budget=600`),
  });
  const { hash } = chain.mine();
  let release;
  const held = new Promise((resolve) => {
    release = resolve;
  });
  const fetches = () => asked(esplora, RegExp(`${hash}/raw`)) + asked(other, RegExp(`${hash}/raw`));
  for (const server of [esplora, other])
    server.intercept = ({ url }) => url.endsWith("/raw") && held;
  await until(() => fetches() > 0);
  const since = clock.now();
  await until(() => clock.now() > since + 4000, 20);
  release();
  await until(async () => (await status()).scannedHeight === chain.height, 1);
  expect(fetches()).toBe(1);
});

testWithData(
  "a test network's storm takes neither mainnet's look-backs nor its heartbeat",
  async () => {
    const raw = readFileSync(`${DATA}/blocks/mainnet-702861.bin`);
    const storm = new PracticeChain({ seed: "storm" });
    const [tape, monitor] = [await started(new PracticeEsplora(storm)), await started(new Hook())];
    const genesis = answering(/^\/block-height\/0$/, 200, NETWORKS.bitcoin.consensus.genesis);
    const world = await startTower({
      before({ chain, esplora }) {
        chain.adopt([chain.tip, { hash: parseHeader(raw).hash, raw, transactions: [] }]);
        // One host serves both, as the public servers do.
        esplora.intercept = async (request, response) => {
          if (!request.url.startsWith("/tape")) return genesis(request, response);
          const reply = await fetch(tape.url + request.url.slice("/tape".length));
          return response.writeHead(reply.status).end(Buffer.from(await reply.arrayBuffer()));
        };
      },
      sources: ({ esplora }) => [
        `bitcoin=esplora:${esplora.url}?budget=600`,
        `tape=esplora:${esplora.url}/tape?budget=600`,
      ],
      heartbeatUrl: new URL(monitor.url),
      settled: false,
    });
    const { chain, esplora, clock, until, tower } = world;
    await world.newPhone("tester", "/tape").watch(storm.newVault());
    await until(async () => (await tower.health()).status === "ok", 1000);
    storm.mineEmpty(500);
    await until(async () => (await tower.health()).networks[1].status === "degraded", 1000);

    const vaults = Array.from({ length: 100 }, () => chain.newVault({ triggers: 5 }));
    await world.newPhone("saver", "").register(vaults);
    await until(() => asked(esplora, /^\/tx.*outspend/) > 0);
    const [taken, beats, since] = [tape.requests.length, monitor.requests.length, clock.now()];
    await until(() => asked(esplora, /^\/tx.*outspend/) === 100, 500);
    expect(tape.requests.length - taken).toBeLessThanOrEqual(1);
    expect(clock.now() - since).toBeGreaterThan(5 * MINUTE);
    expect(monitor.requests.length - beats).toBeGreaterThanOrEqual(4);
    expect((await tower.health()).networks.map(({ status }) => status)).toEqual(["ok", "degraded"]);
    expect(await (await claim(world)).get("health")).toMatchObject({ status: "degraded" });
  },
);
