import { Transaction } from "bitcoinjs-lib";
import { describe, expect, onTestFinished, test } from "vitest";
import { Broadcaster } from "../../../src/core/chain/broadcaster.ts";
import { bitcoinProtocol } from "../../../src/core/chain/follow/bitcoin-protocol.ts";
import { unpackTxids } from "../../../src/core/chain/mempool/mirror.ts";
import { SourceMaker } from "../../../src/core/chain/sources/index.ts";
import { parseSourceSpec } from "../../../src/core/chain/sources/spec.ts";
import { createLog } from "../../../src/core/log.ts";
import { Routes } from "../../../src/core/net/outbound.ts";
import { newRescuable, PracticeChain, PracticeEsplora } from "../../../src/demo/index.ts";
import { PracticeRelay } from "../../../src/demo/relay.ts";
import { parseHeader } from "../../../src/lib/bitcoin/block.ts";
import { NETWORKS } from "../../../src/lib/bitcoin/networks.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { systemClock } from "../../../src/lib/clock.ts";
import { eventually } from "../../../testkit/clock.ts";
import { ElectrumServer } from "../../../testkit/electrum-server.js";
import { startElectrumX, testWithElectrumX } from "../../../testkit/electrumx.ts";
import { MempoolServer } from "../../../testkit/mempool-server.ts";
import { startNode, testWithNode } from "../../../testkit/node.ts";
import { PracticePeer } from "../../../testkit/practice-peer.js";
import { spend } from "../../../testkit/regtest.js";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

const UNKNOWN = "ab".repeat(32);

async function practice(serve) {
  const chain = new PracticeChain();
  const server = await started(serve(chain, new PracticeRelay(() => chain)));
  const published = (action) => (subject) => {
    const result = action(subject);
    server.publish?.();
    return result;
  };
  const funded = published((vault) => chain.mine([vault.commitment]) && vault);
  return {
    spec:
      server.source ??
      `regtest=${server instanceof MempoolServer ? "mempool" : "esplora"}:${server.url}`,
    newVault: () => funded(chain.newVault({ triggers: 5 })),
    newPricedVault: () => funded(newRescuable(chain, { rates: [1] })),
    broadcast: published((tx) => chain.broadcast(tx)),
    mine: published((txs) => chain.mine(txs).hash),
    undo: () => chain.reorg({ depth: 1, length: 0 }),
    height: () => chain.height,
    stop: () => server.stop(),
    start: () => server.start(),
  };
}

function onNode(node, spec) {
  return {
    spec,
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

async function real(specOf) {
  const node = await startNode();
  return onNode(node, specOf(node));
}

/** Each step waits until the server has seen it. */
async function realElectrumX() {
  // On the test clock, an hour's requests come within a minute.
  const server = await startElectrumX({ COST_SOFT_LIMIT: "0", COST_HARD_LIMIT: "0" });
  let highest = 0;
  const backend = onNode(server.node, server.source);
  const indexed = (action) => async (subject) => {
    const result = await action(subject);
    // It notices a reorg only once the new branch is the longer.
    if ((await backend.height()) > highest) await server.caughtUp();
    highest = Math.max(highest, await backend.height());
    return result;
  };
  return {
    ...backend,
    newVault: indexed(backend.newVault),
    newPricedVault: indexed(backend.newPricedVault),
    mine: indexed(backend.mine),
    stop: server.stop,
    start: server.start,
  };
}

function open(spec, patience = undefined) {
  const stopping = new AbortController();
  const routes = new Routes({ patience });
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

const SERVER = { listsMempool: true, givesReasons: true, knowsPast: true };
const ELECTRUM = { ...SERVER, listsMempool: false, pushes: "what is watched" };
const PEERS = { pushes: "everything" };

const KINDS = [
  {
    kind: "esplora",
    test,
    ...SERVER,
    backend: () => practice((chain) => new PracticeEsplora(chain)),
  },
  {
    kind: "mempool",
    test,
    ...SERVER,
    pushes: "everything",
    backend: () => practice((chain) => new MempoolServer(chain)),
  },
  {
    kind: "node",
    test: testWithNode,
    ...SERVER,
    pushes: "everything",
    backend: () => real((node) => node.source()),
  },
  {
    kind: "node without p2p",
    test: testWithNode,
    ...SERVER,
    backend: () => real((node) => node.source({ p2p: false })),
  },
  {
    kind: "electrum",
    test,
    ...ELECTRUM,
    backend: () => practice((chain, relay) => new ElectrumServer({ chain, relay })),
  },
  { kind: "ElectrumX", test: testWithElectrumX, ...ELECTRUM, backend: realElectrumX },
  {
    kind: "peer",
    test,
    ...PEERS,
    backend: () => practice((chain, relay) => new PracticePeer({ chain, relay })),
  },
  {
    kind: "node as a peer",
    test: testWithNode,
    ...PEERS,
    backend: () => real((node) => node.asPeer),
  },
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

describe.each(KINDS)(
  "$kind",
  ({ test, backend, pushes, listsMempool, givesReasons, knowsPast }) => {
    test("shows its tip, blocks and headers", async () => {
      const chain = await backend();
      const { trigger } = await chain.newVault();
      const hash = await chain.mine([trigger]);
      const [source, height] = [open(chain.spec), await chain.height()];
      expect(await source.tip()).toEqual({ hash, height });
      expect(await source.hashAt(height, "live")).toBe(hash);
      expect(parseHeader(await source.header(hash)).previous).toBe(
        await source.hashAt(height - 1, "live"),
      );
      // A filtered block holds what a look-back has asked about.
      await source.lookBack({ txids: [trigger.txid], outpoints: [] });
      const block = await bitcoinProtocol(NETWORKS.regtest).block(
        source,
        { hash, height },
        "block",
      );
      expect(block.transactions.at(-1).txid).toBe(trigger.txid);
    });

    if (knowsPast) {
      test("says whether a coin is there, and finds out about packages without sending any", async () => {
        const chain = await backend();
        const source = open(chain.spec);
        const { commitment, trigger } = await chain.newVault();
        const coinOf = ({ txid }, vout = 0) => source.coin(outpoint(txid, vout));
        const satsOf = ({ raw }) => Transaction.fromBuffer(raw).outs[0].value;
        expect(await coinOf(commitment)).toEqual({ state: "confirmed", sats: satsOf(commitment) });
        for (const none of [await coinOf(commitment, 99), await coinOf({ txid: UNKNOWN })])
          expect(none).toMatch(/^(missing|absent)$/);
        await chain.mine([trigger]);
        expect(await coinOf(commitment)).toMatch(/^(spent|absent)$/);
        const { commitment: parent, trigger: child } = await chain.newVault();
        const takes = await source.takesPackages();
        expect(takes).toBe((await source.sendPackage([parent.raw, child.raw])) !== undefined);
      });

      test("shows a transaction of its mempool, and any list of that", async () => {
        const chain = await backend();
        const source = open(chain.spec);
        const { trigger } = await chain.newVault();
        await chain.broadcast(trigger);
        expect(await mempoolOf(source)).toEqual(listsMempool ? [trigger.txid] : []);
        expect(await source.transaction(trigger.txid)).toEqual(trigger.raw);
        await chain.mine([trigger]);
        expect(await mempoolOf(source)).toEqual([]);
      });
    }

    test("relays a transaction, and never calls one accepted that it will not relay", async () => {
      const chain = await backend();
      const {
        triggers: [cheap, dear],
      } = await chain.newPricedVault();
      const broadcaster = new Broadcaster([open(chain.spec)], systemClock);
      expect(await broadcaster.estimate()).toBeUndefined();
      expect(await broadcaster.broadcast(dear)).toBe("accepted");
      expect(await broadcaster.broadcast(dear)).toBe("accepted");
      if (!givesReasons) {
        const impatient = new Broadcaster([open(chain.spec, 1500)], systemClock);
        return expect(await impatient.broadcast(cheap)).toMatchObject({ kind: "unreachable" });
      }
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
        () =>
          bitcoinProtocol(NETWORKS.regtest).block(source, { hash: UNKNOWN, height: 5 }, "block"),
        () => source.transaction(UNKNOWN),
      ];
      for (const ask of questions) expect(await ask()).toBeUndefined();
      const { commitment } = await chain.newVault();
      const lookBack = () =>
        source.lookBack({ txids: [], outpoints: [outpoint(commitment.txid, 0)] });
      expect(await lookBack()).toEqual(knowsPast ? [] : "unindexed");

      await chain.stop();
      // One that keeps a connection open has to notice first.
      if (!listsMempool)
        await eventually(() =>
          source.tip().then(
            () => false,
            () => true,
          ),
        );
      const list = source.listMempool ? [() => mempoolOf(source)] : [];
      for (const ask of [...questions, lookBack, () => source.tip(), ...list]) {
        await expect(ask()).rejects.toThrow();
      }
    });

    if (pushes) {
      test("pushes transactions and blocks", async () => {
        const chain = await backend();
        const { commitment, trigger } = await chain.newVault();
        const [source, heard] = [open(chain.spec), []];
        const news = {
          block: () => heard.push("block"),
          entered: (txids) => heard.push(...txids),
          left() {},
          interrupted: () => heard.push("linked"),
        };
        const items = [{ outpoint: outpoint(commitment.txid, 0) }];
        source.listen(news, {
          read: async () => ({ items, isWhole: true, height: 0 }),
          onChange() {},
        });
        await eventually(() => heard.includes("linked") && source.tip());
        await eventually(async () => (await chain.mine([])) && heard.includes("block"));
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
      // Peers announce only what comes while they are connected.
      if (!knowsPast) await until(async () => (await status()).sources[0].state === "ok");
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
      if (!knowsPast) await chain.mine([pending.trigger]);
      expect((await phone.nextPush()).data.txid).toBe(pending.trigger.txid);
      await phone.watch(bare, {}, { commitment: undefined });
      expect((await phone.nextPush()).data.txid).toBe(bare.triggers[4].txid);
    });
  },
);
