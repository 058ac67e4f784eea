// A mempool of mainnet's size. What a day of it costs is in the benchmark.
import fc from "fast-check";
import { expect, test } from "vitest";
import { MempoolMirror, packTxids, unpackTxids } from "../../../src/core/chain/mempool/mirror.ts";
import { HexResultScanner } from "../../../src/core/chain/sources/node-rpc.ts";
import { TxidListScanner } from "../../../src/core/chain/sources/txid-list.ts";
import { PracticeChain } from "../../../src/demo/index.ts";
import { buildTransaction } from "../../../src/demo/transactions.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { MINUTE, SECOND } from "../../../src/lib/clock.ts";
import { claim } from "../../../testkit/api.ts";
import { eventually } from "../../../testkit/clock.ts";
import { crowd, crowdOf } from "../../../testkit/crowd.js";
import { MempoolServer } from "../../../testkit/mempool-server.ts";
import { startNode, testWithNode } from "../../../testkit/node.ts";
import { relayed } from "../../../testkit/node-relay.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";
import { COLD, THIEF } from "../../../testkit/wallets.js";

const CROWD = 150_000;

const asked = ({ requests }, pattern) => requests.filter((path) => pattern.test(path)).length;
const lists = (server) => asked(server, /mempool\/txids/);

function strangers(chain, count) {
  for (let n = 0; n < count; n++) {
    const tx = chain.spend();
    chain.mempool.set(tx.txid, tx);
  }
}

async function busyTower(options = {}) {
  const before = ({ esplora }) => crowd(esplora, CROWD);
  const world = await startTower({ before, settled: false, ...options });
  const { chain, esplora, phone, until } = world;
  const vault = await phone.watch(chain.newVault({ triggers: 5 }));
  /** Waits until the latest transactions have been asked for twice more. */
  const glances = (from = asked(esplora, /recent/)) =>
    until(() => asked(esplora, /recent/) >= from + 2, 100);
  if (!options.sources) await glances();
  return Object.assign(world, { vault, glances });
}

test("steady traffic and new blocks cost no list, and a trigger among them rings", async () => {
  const { chain, esplora, phone, vault, glances } = await busyTower();
  const before = lists(esplora);
  for (let n = 0; n < 20; n++) {
    strangers(chain, 5);
    if (n % 5 === 0) chain.mineEmpty(1);
    await glances();
  }
  expect(lists(esplora)).toBe(before);
  chain.broadcast(vault.trigger);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test("a trigger in a burst is found by the list", async () => {
  const { chain, esplora, phone, vault, until } = await busyTower();
  await until(() => asked(esplora, /outspend/) > 0);
  const probes = asked(esplora, /outspend/);
  chain.broadcast(vault.trigger);
  strangers(chain, 500);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  expect(asked(esplora, /outspend/)).toBe(probes);
});

test("when every update is a burst, lists are rationed and the watched coins are asked after", async () => {
  const { chain, esplora, phone, vault, clock, glances } = await busyTower();
  const [before, since] = [lists(esplora), clock.now()];
  // electrs takes in five seconds of transactions at once.
  for (let n = 0; n < 30; n++) {
    strangers(chain, 25);
    await glances();
  }
  expect(lists(esplora) - before).toBeLessThanOrEqual(5 + (clock.now() - since) / MINUTE);
  // No list could tell that this one matters.
  const unlisted = chain.spend(outpoint(vault.commitment.txid, 0));
  chain.broadcast(unlisted);
  await clock.until(() => strangers(chain, 11) ?? phone.pushes.length > 0);
  expect(phone.pushes[0].data.txid).toBe(unlisted.txid);
});

test("a spend that stays is not called dropped, and one that leaves and returns rings again", async () => {
  const world = await busyTower();
  const { chain, phone, vault, glances, until } = world;
  const owner = await claim(world);
  const types = async () =>
    (await owner.get("events?types=vault.*")).events.map(({ type }) => type);
  chain.broadcast(vault.trigger);
  await phone.nextPush();
  await phone.acknowledge(vault);
  async function blocks(count) {
    for (let n = 0; n < count; n++) {
      chain.mineEmpty(1);
      world.clock.advance(2 * MINUTE);
      await until(async () => (await world.status()).scannedHeight === chain.height);
      await glances();
    }
  }
  await blocks(4);
  expect(await types()).not.toContain("vault.dropped");
  chain.evict(vault.trigger);
  strangers(chain, 1);
  await blocks(1);
  await until(async () => (await types()).includes("vault.dropped"), SECOND);
  await blocks(4);
  chain.broadcast(vault.triggers[1]);
  expect((await phone.nextPush()).data.attemptCount).toBe(1);
});

test("a restart asks after a wallet, and does not fetch the mempool's transactions", async () => {
  const world = await busyTower();
  const { chain, esplora, until } = world;
  const [owner, hook] = [await claim(world), await started(new Hook())];
  await owner.post("webhooks", { url: hook.target, events: ["wallet.*"] });
  await owner.post("wallets", { address: COLD.address, cold: true });
  const gift = chain.pay(COLD.script, 50_000n);
  chain.mine([gift]);
  const balance = async () => (await owner.get(`wallets/${COLD.address}/summary`)).balance;
  await until(async () => (await balance()).confirmed === "50000");

  await world.stop();
  const outputs = [{ script: THIEF.script, sats: 49_000n }];
  chain.broadcast(buildTransaction([outpoint(gift.txid, 0)], outputs));
  chain.broadcast(chain.pay(COLD.script, 7000n));
  strangers(chain, 20);
  esplora.requests.length = 0;
  await world.start();
  await until(() => hook.types.includes("wallet.alert"));
  await until(async () => (await balance()).total === "7000");
  await world.glances();
  expect(asked(esplora, /\/hex$/)).toBeLessThan(20);
});

test("a public server is spared its list while another announces, and not once that stops", async () => {
  const chain = new PracticeChain();
  const feed = await started(new MempoolServer(chain));
  crowd(feed, CROWD);
  const { esplora, phone, vault, clock, until } = await busyTower({
    chain,
    sources: ({ esplora }) => [
      `regtest=mempool:${feed.url}?budget=600`,
      `regtest=esplora:${esplora.url}?budget=600`,
    ],
  });
  function flow(time) {
    const end = clock.now() + time;
    return until(() => strangers(chain, 1) ?? feed.publish() ?? clock.now() >= end, SECOND);
  }
  await flow(3 * MINUTE);
  const before = lists(feed) + lists(esplora);
  await flow(10 * MINUTE);
  expect(lists(feed) + lists(esplora)).toBe(before);

  await feed.stop();
  chain.broadcast(vault.trigger);
  strangers(chain, 100);
  const since = clock.now();
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  expect(clock.now() - since).toBeLessThan(20 * MINUTE);
});

testWithNode("a node without p2p is asked after the watched coins between its lists", async () => {
  const node = await startNode();
  const [waiting, listed, unlisted] = [
    await node.newVault(),
    await node.newVault(),
    await node.newVault(),
  ];
  const { relay, spec } = await relayed(node);
  const others = crowdOf(CROWD);
  relay.bend = (method, _, txids) =>
    method === "getrawmempool" && { result: [...txids, ...others] };
  const calls = (method) => relay.calls.filter((one) => one === method).length;
  const world = await startTower({ sources: () => [spec], settled: false });
  const { phone, clock, until } = world;
  await phone.register([waiting, unlisted]);
  await phone.watch(listed, {}, { commitment: undefined });
  await until(() => calls("getmempoolentry") > 20);
  await until(
    async () =>
      !(await world.tower.store.db.selectFrom("lookbacks").select("id").executeTakeFirst()),
  );

  const [before, since] = [calls("getrawmempool"), clock.now()];
  await node.broadcast(listed.trigger);
  await node.broadcast(unlisted.unlisted);
  await until(() => phone.pushes.length === 2);
  expect(calls("getrawmempool") - before).toBeLessThanOrEqual(1 + (clock.now() - since) / MINUTE);
});

testWithNode("a busy node's new transactions are fetched together, within a second", async () => {
  const node = await startNode();
  const [first, own] = [await node.newVault(), await node.newVault()];
  const listed = [await node.newVault(), await node.newVault(), await node.newVault()];
  const { relay, spec } = await relayed(node);
  const others = crowdOf(3000);
  relay.bend = (method, _, txids) =>
    method === "getrawmempool" && { result: [...txids, ...others] };
  const fetched = () => relay.calls.filter((method) => method === "getrawtransaction").length;
  const sources = () => [`${spec}?p2p=127.0.0.1:${node.p2pPort}`];
  const { phone, clock, until, tower } = await startTower({ sources, settled: false });
  const rung = () => phone.pushes.map(({ data }) => data.txid);
  await phone.register([own, ...listed]);
  await until(async () =>
    (await node.rpc("getpeerinfo")).some(({ bytesrecv_per_msg: got }) => got.verack),
  );
  await until(async () => (await tower.health()).status === "ok");
  await until(
    async () => !(await tower.store.db.selectFrom("lookbacks").select("id").executeTakeFirst()),
  );

  // The clock all but stands still from here.
  const before = fetched();
  await node.broadcast(first.trigger);
  await until(() => fetched() > before, 1);
  await node.broadcast(own.unlisted);
  for (const { trigger } of listed) {
    await node.broadcast(trigger);
    await eventually(() => rung().includes(trigger.txid));
  }
  expect(rung()).not.toContain(own.unlisted.txid);
  clock.advance(SECOND);
  await eventually(() => rung().includes(own.unlisted.txid));
});

test("a transaction that is announced again is fetched again only if it could not be had", async () => {
  const chain = new PracticeChain();
  const server = await started(new MempoolServer(chain));
  crowd(server, CROWD);
  const sources = () => [`regtest=mempool:${server.url}`];
  const world = await startTower({ chain, sources, settled: false });
  await (await claim(world)).post("wallets", { address: COLD.address });
  await world.until(() => server.subscribers === 1 && lists(server) > 0);
  const [stays, cycles] = [chain.spend(), chain.spend()];
  const fetches = ({ txid }) => asked(server, RegExp(`${txid}/hex`));
  let sequence = 0;
  const announce = (...added) =>
    server.say(JSON.stringify({ "mempool-txids": { sequence: ++sequence, added } }));
  announce();
  await world.idle();

  chain.broadcast(stays);
  announce(stays.txid, cycles.txid);
  await eventually(() => fetches(stays) === 1 && fetches(cycles) === 1);
  await world.idle();
  chain.broadcast(cycles);
  announce(stays.txid, cycles.txid);
  await eventually(() => fetches(cycles) === 2);
  await world.idle();
  expect(fetches(stays)).toBe(1);
});

test("a list is read however it is cut, and nothing else passes for one", () => {
  const txids = crowdOf(5);
  function scan(text, size) {
    const found = [];
    const scanner = new TxidListScanner((packed) => found.push(...unpackTxids(packed)));
    const bytes = Buffer.from(text);
    for (let at = 0; at < bytes.length; at += size) scanner.push(bytes.subarray(at, at + size));
    return [found, String(scanner.end())];
  }
  const reply = { result: txids, error: null, id: 0 };
  for (let size = 1; size < 400; size++) {
    expect(scan(JSON.stringify(txids, null, 2), size)).toEqual([txids, "[]"]);
    expect(scan(JSON.stringify(reply), size)).toEqual([txids, '{"result":[],"error":null,"id":0}']);
  }
  const [good] = txids;
  for (const bad of [good.slice(1), `${good}0`, `g${good.slice(1)}`, 1, null, [good]])
    expect(scan(JSON.stringify([good, bad]), 7)[1]).not.toBe("[]");
  expect(scan(JSON.stringify(txids).slice(0, -1), 7)[1]).not.toBe("[]");
  expect(() => scan("x".repeat(20_000), 999)).toThrow("not txids");
});

test("a node's block is decoded however its reply is cut, and bad hex is refused", () => {
  const hex = crowdOf(3).join("");
  function scan(text, size) {
    const scanner = new HexResultScanner();
    const bytes = Buffer.from(text);
    for (let at = 0; at < bytes.length; at += size) scanner.push(bytes.subarray(at, at + size));
    const { rest, bytes: found } = scanner.end();
    return [found.toString("hex"), JSON.parse(rest)];
  }
  const refusal = { result: null, error: { code: -5, message: "Block not found" } };
  for (let size = 1; size < 260; size++) {
    const spaced = JSON.stringify({ id: 0, result: hex, error: null }, null, 1);
    expect(scan(spaced, size)).toEqual([hex, { id: 0, result: "", error: null }]);
    expect(scan(JSON.stringify(refusal), size)).toEqual(["", refusal]);
  }
  for (const bad of [`${hex}0`, `${hex}zz`])
    expect(() => scan(JSON.stringify({ result: bad }), 7)).toThrow("not hexadecimal");
  expect(() => scan(`{"result":"${hex}`, 7)).toThrow(SyntaxError);
});

test("the mirror holds what a map would", () => {
  // Those that differ in one digit would crowd together under a careless hash.
  const alike = Array.from({ length: 1500 }, (_, n) => n.toString(16).padStart(64, "0"));
  const all = [...crowdOf(1500), ...alike];
  const range = fc
    .tuple(fc.nat(all.length), fc.nat(1500))
    .map(([n, more]) => all.slice(n, n + more));
  const steps = fc.array(fc.tuple(fc.constantFrom("add", "remove", "list"), range));
  const property = fc.property(steps, (taken) => {
    const [mirror, model] = [new MempoolMirror(), new Map()];
    let list = 1;
    for (const [height, [kind, txids]] of taken.entries()) {
      if (kind === "remove") {
        for (const txid of txids) model.delete(txid);
        for (const txid of txids) mirror.remove(txid);
        continue;
      }
      const fresh = mirror.add(packTxids(txids), { list: kind === "list" ? ++list : list, height });
      expect(unpackTxids(fresh)).toEqual(txids.filter((txid) => !model.has(txid)));
      if (kind === "list") model.clear();
      if (kind === "list") mirror.keepFrom(list);
      for (const txid of txids) model.set(txid, height);
    }
    expect(all.map((txid) => mirror.heightOf(txid))).toEqual(all.map((txid) => model.get(txid)));
    expect(unpackTxids(mirror.all()).sort()).toEqual([...model.keys()].sort());
  });
  fc.assert(property, { seed: 1, numRuns: 40 });
});
