import { gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { parseSourceSpec } from "../../../src/core/chain/sources/spec.ts";
import { PracticeChain } from "../../../src/demo/index.ts";
import { HOUR, MINUTE } from "../../../src/lib/clock.ts";
import { answering } from "../../../testkit/stage.ts";
import { startTower, watching } from "../../../testkit/tower.ts";

test.each([
  { shape: "one block", depth: 1, length: 2 },
  { shape: "the same length", depth: 6, length: 6 },
  { shape: "a shorter chain", depth: 9, length: 2 },
  { shape: "120 blocks", depth: 120, length: 121 },
  { shape: "blocks from before the tower began", depth: 170, length: 171 },
  { shape: "a chain that ends before the tower began", depth: 170, length: 3 },
])("alerts on a trigger that a reorg of $shape slips in", async ({ depth, length }) => {
  const { chain, phone, vault, settle } = await watching({
    chain: new PracticeChain({ height: 60 }),
  });
  chain.mineEmpty(130);
  await settle();
  chain.reorg({ depth, length, firstBlock: [vault.trigger] });
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  await settle();
});

test("scans a branch again when it returns, for vaults registered in between", async () => {
  const { chain, phone, settle } = await startTower();
  const vault = chain.newVault();
  chain.mine([vault.trigger]);
  await settle();
  const original = [...chain.blocks];
  chain.reorg({ depth: 1 });
  await settle();
  await phone.watch(vault);
  await settle();
  expect(phone.pushes).toEqual([]);
  chain.adopt(original);
  chain.mineEmpty(2);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test("gets through a deep reorg, though it is restarted after every second block", async () => {
  const { chain, phone, vault, esplora, start, stop, until, status } = await watching();
  await stop();
  chain.reorg({ depth: 5, length: 5 });
  chain.mine([vault.trigger]);
  for (let life = 0; life < 3; life++) {
    let allowed = 2;
    esplora.intercept = ({ url }) =>
      url.endsWith("/raw") && allowed-- <= 0 && new Promise(() => {});
    await start();
    await until(async () => allowed < 0 || (await status()).scannedHeight === chain.height);
    if (life < 2) await stop();
  }
  expect((await status()).scannedHeight).toBe(chain.height);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test("looks back again if the source answered from a branch that the tower never followed", async () => {
  const { chain, phone, esplora, settle, until } = await startTower();
  const vault = chain.newVault();
  chain.mine([vault.trigger]);
  await settle();
  const followed = [...chain.blocks];
  esplora.intercept = answering(/^\/block\//, 500);
  chain.reorg({ depth: 1, length: 3 });
  await phone.watch(vault);
  await until(() => esplora.requests.some((path) => path.includes(vault.triggers.at(-1).txid)));
  const asked = esplora.requests.length;
  await until(() => esplora.requests.length > asked + 5);
  expect(phone.pushes).toEqual([]);

  chain.adopt(followed);
  chain.mine();
  esplora.intercept = undefined;
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test("asks only for a new block's height and bytes, and copes without the route for its status", async () => {
  const { chain, esplora, settle } = await watching();
  async function askedAboutNextBlock() {
    esplora.requests.length = 0;
    chain.mine();
    await settle();
    return esplora.requests.filter((path) => /^\/block/.test(path) && !path.endsWith("tip/hash"));
  }
  const [status, raw] = [expect.stringMatching(/status$/), expect.stringMatching(/raw$/)];
  expect(await askedAboutNextBlock()).toEqual([status, raw]);
  esplora.intercept = answering(/^\/block\/.*\/status/, 404);
  expect(await askedAboutNextBlock()).toEqual([
    status,
    "/blocks/tip/height",
    `/block-height/${chain.height}`,
    raw,
  ]);
});

test("catches up after downtime and a reorg, and logs its progress", async () => {
  const { chain, phone, vault, stop, start, settle, logs } = await watching();
  await stop();
  chain.reorg({ depth: 2, length: 200 });
  chain.mine([vault.trigger]);
  chain.mineEmpty(200);
  await start();
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  await settle();
  expect(logs).toContainEqual(expect.stringMatching(/Catching up with regtest: block \d+ of 409/));
});

test("watches the mempool and the newest blocks during a long catch-up", async () => {
  const { chain, phone, vault, esplora, clock, stop, start, settle, status } = await watching();
  const second = await phone.watch(chain.newVault());
  await settle();
  await stop();
  chain.mineEmpty(3000);
  esplora.intercept = (request) => {
    if (request.url.endsWith("/raw")) clock.advance(1000);
  };
  await start();
  chain.broadcast(vault.trigger);
  await phone.nextPush();
  chain.mine([second.trigger]);
  chain.mineEmpty(1);
  expect((await phone.nextPush()).data.txid).toBe(second.trigger.txid);
  expect((await status()).scannedHeight).toBeLessThan(3000);
});

test("starts without a source, says so, and finds what happened meanwhile", async () => {
  const { chain, phone, esplora, logged } = await startTower({
    before: ({ esplora }) => esplora.stop(),
    settled: false,
  });
  const vault = await phone.watch(chain.newVault());
  await logged(/Cannot see the regtest chain \(.*connection refused/);
  chain.mine([vault.trigger]);
  chain.mineEmpty(50);
  await esplora.start();
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  await logged(/Watching regtest/);
});

test("says that it is blind when its only source falls behind", async () => {
  const { chain, logged } = await watching();
  chain.reorg({ depth: 4, length: 0 });
  expect(await logged(/Cannot see the regtest chain/)).toContain(
    "behind our own chain, at block 6",
  );
});

test("warns of vaults on a network that has been turned off", async () => {
  const { esplora, stop, start, logged } = await watching();
  await stop();
  await start({ sources: [`tape=esplora:${esplora.url}`] });
  expect(await logged(/it is off/)).toContain("registered on regtest");
});

test("a wall clock that is set back holds up neither a public source nor a push", async () => {
  const { chain, phone, vault, clock } = await watching({
    sources: ({ esplora }) => [`regtest=esplora:${esplora.url}?budget=6000`],
  });
  clock.setBack(24 * HOUR);
  chain.broadcast(vault.trigger);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

const endless = (request, response) => {
  if (!request.url.endsWith("/raw")) return false;
  const pour = () => {
    while (response.write(Buffer.alloc(65_536)));
  };
  response.on("drain", pour);
  pour();
  return true;
};

const FAULTS = {
  "fails with 500": [() => answering(/./, 500), /HTTP 500/],
  throttles: [() => answering(/./, 429, "<html>", { "retry-after": "2" }), /throttling/],
  "answers with a web page": [() => answering(/./, 200, "<html>"), /makes no sense/],
  redirects: [() => answering(/./, 302, "", { location: "/elsewhere" }), /HTTP 302/],
  "knows no route": [() => answering(/./, 404), /Esplora API/],
  "hangs up": [() => (request) => request.socket.destroy(), /connection/],
  "never answers": [() => () => true, /no reply in time/],
  "stalls in a block": [
    () => (request, response) => request.url.endsWith("/raw") && response.writeHead(200).write("x"),
    /stalled/,
  ],
  "sends an endless block": [() => endless, /larger than/],
  "sends a zip bomb": [
    () => answering(/raw$/, 200, gzipSync(Buffer.alloc(50e6)), { "content-encoding": "gzip" }),
    /larger than/,
  ],
  "sends an older block": [(chain) => answering(/raw$/, 200, chain.tip.raw), /different block/],
  "leaves the theft out of its block": [
    (chain) => (request, response) => {
      const { raw, transactions } = chain.tip;
      const censored = Buffer.concat([raw.subarray(0, 80), Buffer.of(1), transactions[0].raw]);
      return request.url.endsWith("/raw") && response.end(censored);
    },
    /merkle root/,
  ],
  "claims a height that it lacks": [
    () => answering(/tip\/height|\/block\/.*\/status/, 200, "999999"),
    /no block at/,
  ],
};

test.each(Object.keys(FAULTS))("is loud, and misses nothing, when the source %s", async (name) => {
  const [fault, complaint] = FAULTS[name];
  const { chain, phone, vault, esplora, logged } = await watching({ patience: 1500 });
  esplora.intercept = fault(chain);
  chain.mine([vault.trigger]);
  await logged(complaint);
  expect(phone.pushes).toEqual([]);
  esplora.intercept = undefined;
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test("a broken mempool list neither stops blocks nor passes for an empty mempool", async () => {
  const { chain, phone, vault, esplora, settle, logged } = await watching();
  const second = await phone.watch(chain.newVault());
  chain.broadcast(vault.trigger);
  await phone.nextPush();
  await phone.acknowledge(vault);
  esplora.intercept = answering(/mempool/, 200, "[1, null]");
  await logged(/are not txids/);
  chain.mineEmpty(4);
  chain.mine([second.trigger]);
  await phone.nextPush();
  await settle();
  esplora.intercept = undefined;
  await settle();
  expect(phone.pushes).toHaveLength(2);
});

test("stays within a public server's budget while it catches up, and still polls", async () => {
  const { chain, esplora, clock, stop, start, until, status } = await watching();
  await stop();
  chain.mineEmpty(2000);
  const times = [];
  esplora.intercept = ({ url }) => void times.push({ url, at: clock.now() });
  const startedAt = clock.now();
  await start({ sources: [`regtest=esplora:${esplora.url}?budget=600`] });
  await until(() => times.length > 70);
  await until(() => clock.now() > startedAt + HOUR, 1500);

  expect(times.filter(({ at }) => at <= startedAt + HOUR).length).toBeLessThanOrEqual(660);
  expect(times.slice(6).every(({ at }, n) => at - times[n].at >= 1000)).toBe(true);
  const recent = times.filter(({ at }) => at > clock.now() - 10 * MINUTE);
  expect(recent.filter(({ url }) => url.includes("mempool")).length).toBeGreaterThan(15);
  expect((await status()).scannedHeight).toBeGreaterThan(60);
});

test.each([
  ["http://127.0.0.1:3002", undefined],
  ["http://[::1]:3002", undefined],
  ["http://192.168.1.10", undefined],
  ["http://umbrel.local/api", undefined],
  ["http://electrs:3002", undefined],
  ["https://esplora.example/api", 600],
  ["https://esplora.example/api?budget=off", undefined],
  ["https://esplora.example/api?budget=5000", 5000],
])("the hourly budget of %s is %s", (url, budget) => {
  const spec = parseSourceSpec(`bitcoin=esplora:${url}`);
  expect([spec.budget, spec.url.search]).toEqual([budget, ""]);
});
