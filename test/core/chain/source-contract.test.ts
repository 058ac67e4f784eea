import { describe, expect, onTestFinished, test } from "vitest";
import { Broadcaster } from "../../../src/core/chain/broadcaster.ts";
import { unpackTxids } from "../../../src/core/chain/mempool/mirror.ts";
import { SourceMaker } from "../../../src/core/chain/sources/index.ts";
import { parseSourceSpec } from "../../../src/core/chain/sources/spec.ts";
import { createLog } from "../../../src/core/log.ts";
import { Routes } from "../../../src/core/net/outbound.ts";
import { newRescuable, PracticeChain, PracticeEsplora } from "../../../src/demo/index.ts";
import { parseHeader, scanBlock } from "../../../src/lib/bitcoin/block.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { systemClock } from "../../../src/lib/clock.ts";
import { eventually } from "../../../testkit/clock.ts";
import { MempoolServer } from "../../../testkit/mempool-server.ts";
import { startNode, testWithNode } from "../../../testkit/node.ts";
import { spend } from "../../../testkit/regtest.js";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

const UNKNOWN = "ab".repeat(32);

async function practice(kind, Server) {
  const chain = new PracticeChain();
  const server = await started(new Server(chain));
  const published = (action) => (subject) => {
    const result = action(subject);
    server.publish?.();
    return result;
  };
  return {
    spec: `regtest=${kind}:${server.url}`,
    newVault: () => chain.newVault({ triggers: 5 }),
    newPricedVault() {
      const vault = newRescuable(chain, { rates: [1] });
      chain.mine([vault.commitment]);
      return vault;
    },
    broadcast: published((tx) => chain.broadcast(tx)),
    mine: published((txs) => chain.mine(txs).hash),
    undo: () => chain.reorg({ depth: 1, length: 0 }),
    height: () => chain.height,
    stop: () => server.stop(),
    start: () => server.start(),
  };
}

async function real(options) {
  const node = await startNode();
  return {
    spec: node.source(options),
    newVault: () => node.newVault(),
    newPricedVault: () => node.newVault(),
    broadcast: (tx) => node.broadcast(tx),
    mine: (txs) => node.mineOnly(txs),
    undo: async () => node.rpc("invalidateblock", await node.rpc("getbestblockhash")),
    height: () => node.rpc("getblockcount"),
    stop: () => node.stop(),
    start: () => node.start(),
  };
}

function open(spec) {
  const stopping = new AbortController();
  const routes = new Routes({});
  onTestFinished(() => {
    stopping.abort();
    return routes.close();
  });
  const runtime = {
    clock: systemClock,
    log: createLog("silent", process.stdout),
    signal: stopping.signal,
  };
  return new SourceMaker([parseSourceSpec(spec)], routes).make("regtest", runtime)[0];
}

async function mempoolOf(source) {
  const txids = [];
  await source.listMempool((packed) => txids.push(...unpackTxids(packed)));
  return txids;
}

const KINDS = [
  { kind: "esplora", test, backend: () => practice("esplora", PracticeEsplora) },
  { kind: "mempool", test, backend: () => practice("mempool", MempoolServer), pushes: true },
  { kind: "node", test: testWithNode, backend: () => real({ p2p: true }), pushes: true },
  { kind: "node without p2p", test: testWithNode, backend: () => real({ p2p: false }) },
];

testWithNode("a node's estimate is read in sat/vB", async () => {
  const node = await startNode();
  const coin = spend(await node.coin(), { outputs: 200 });
  await node.mineOnly([coin]);
  for (let vout = 0; vout < 200; vout++) {
    await node.broadcast(spend(coin, { vout, fee: 4800n }));
    if (vout % 10 === 9) await node.mine();
  }
  // Each of them takes 96 vB.
  expect(await open(node.source()).feeRate()).toBeCloseTo(50, 0);
});

describe.each(KINDS)("$kind", ({ test, backend, pushes }) => {
  test("shows its tip, blocks, headers, mempool and transactions", async () => {
    const chain = await backend();
    const source = open(chain.spec);
    const { trigger } = await chain.newVault();
    await chain.broadcast(trigger);
    expect(await mempoolOf(source)).toEqual([trigger.txid]);
    expect(await source.transaction(trigger.txid)).toEqual(trigger.raw);

    const hash = await chain.mine([trigger]);
    const height = await chain.height();
    expect(await source.tip()).toEqual({ hash, height });
    expect(await source.hashAt(height, "live")).toBe(hash);
    expect(parseHeader(await source.header(hash)).previous).toBe(
      await source.hashAt(height - 1, "live"),
    );
    expect(scanBlock(await source.block(hash, "block")).transactions[1].txid).toBe(trigger.txid);
    expect(await mempoolOf(source)).toEqual([]);
  });

  test("relays a transaction, and tells why it will not relay another", async () => {
    const chain = await backend();
    const broadcaster = new Broadcaster([open(chain.spec)], systemClock);
    const {
      triggers: [cheap, dear],
    } = await chain.newPricedVault();
    expect(await broadcaster.estimate()).toBeUndefined();
    expect([await broadcaster.broadcast(dear), await broadcaster.broadcast(dear)]).toEqual([
      "accepted",
      "accepted",
    ]);
    expect(await broadcaster.broadcast(cheap)).toMatchObject({ kind: "cheap" });
    await chain.mine([dear]);
    expect(await broadcaster.broadcast(dear)).toMatchObject({ kind: "known" });
    expect(await broadcaster.broadcast(cheap)).toMatchObject({ kind: "missing" });
    await chain.stop();
    expect(await broadcaster.broadcast(cheap)).toMatchObject({ kind: "unreachable" });
  });

  test("says undefined for what it lacks, and throws when it is down", async () => {
    const chain = await backend();
    const source = open(chain.spec);
    const questions = [
      () => source.hashAt(1_000_000, "live"),
      () => source.header(UNKNOWN),
      () => source.block(UNKNOWN, "block"),
      () => source.transaction(UNKNOWN),
    ];
    for (const ask of questions) expect(await ask()).toBeUndefined();
    const { commitment } = await chain.newVault();
    const lookBack = () =>
      source.lookBack({ txids: [], outpoints: [outpoint(commitment.txid, 0)] });
    expect(await lookBack()).toEqual([]);

    await chain.stop();
    for (const ask of [...questions, lookBack, () => source.tip(), () => mempoolOf(source)]) {
      await expect(ask()).rejects.toThrow();
    }
  });

  if (pushes) {
    test("pushes transactions and blocks", async () => {
      const chain = await backend();
      const heard = [];
      open(chain.spec).listen({
        block: () => heard.push("block"),
        entered: (txids) => heard.push(...txids),
        left() {},
        interrupted: () => heard.push("linked"),
      });
      await eventually(() => heard.includes("linked"));
      await eventually(async () => (await chain.mine([])) && heard.includes("block"));
      const { trigger } = await chain.newVault();
      await chain.broadcast(trigger);
      await eventually(() => heard.includes(trigger.txid));
      expect(heard[0]).toBe("linked");
    });
  }

  test("carries a tower through a theft, a fee bump, a reorg and a restart", async () => {
    const chain = await backend();
    const vaults = [await chain.newVault(), await chain.newVault(), await chain.newVault()];
    const [bumped, hidden, late] = vaults;
    const { phone, until, status } = await startTower({
      sources: () => [chain.spec],
      settled: false,
    });
    const caughtUp = () =>
      until(async () => (await status()).scannedHeight === (await chain.height()));
    await phone.register(vaults);
    await caughtUp();

    await chain.broadcast(bumped.trigger);
    expect((await phone.nextPush()).data.txid).toBe(bumped.trigger.txid);
    await chain.broadcast(bumped.triggers[3]);
    await until(async () => (await phone.notifications())[0].txid === bumped.triggers[3].txid);
    for (const txs of [[bumped.triggers[3]], [], [], []]) await chain.mine(txs);
    await caughtUp();
    expect((await phone.register([bumped])).status).toBe(409);

    for (let n = 0; n < 2; n++) await chain.undo();
    for (const txs of [[hidden.trigger], [], []]) await chain.mine(txs);
    expect((await phone.nextPush()).data.txid).toBe(hidden.trigger.txid);

    await chain.stop();
    await until(async () => (await status()).sources[0].state === "failing");
    await chain.start();
    await chain.broadcast(late.trigger);
    expect((await phone.nextPush()).data.txid).toBe(late.trigger.txid);
    expect(phone.pushes).toHaveLength(3);
  });

  test("lets a tower find vaults that were opened before they were registered", async () => {
    const chain = await backend();
    const [mined, bare, pending] = [
      await chain.newVault(),
      await chain.newVault(),
      await chain.newVault(),
    ];
    await chain.mine([mined.triggers[2], bare.triggers[4]]);
    for (let n = 0; n < 10; n++) await chain.mine([]);
    await chain.broadcast(pending.trigger);
    const { phone, until, status } = await startTower({
      sources: () => [chain.spec],
      settled: false,
    });
    await until(async () => (await status()).scannedHeight === (await chain.height()));

    await phone.watch(mined);
    expect((await phone.nextPush()).data.txid).toBe(mined.triggers[2].txid);
    await phone.watch(pending);
    expect((await phone.nextPush()).data.txid).toBe(pending.trigger.txid);
    await phone.watch(bare, {}, { commitment: undefined });
    expect((await phone.nextPush()).data.txid).toBe(bare.triggers[4].txid);
  });
});
