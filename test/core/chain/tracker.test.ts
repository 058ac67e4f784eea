// Only a whole mempool and every block since can show that a transaction was dropped.

import { expect, test } from "vitest";
import { PracticeChain } from "../../../src/demo/index.ts";
import { MINUTE } from "../../../src/lib/clock.ts";
import { claim } from "../../../testkit/api.ts";
import { MempoolServer } from "../../../testkit/mempool-server.ts";
import { startNode, testWithNode } from "../../../testkit/node.ts";
import { relayed } from "../../../testkit/node-relay.ts";
import { rescueTower } from "../../../testkit/rescue.ts";
import { practiceVault } from "../../../testkit/sharded.ts";
import { answering, started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";
import { COLD } from "../../../testkit/wallets.js";

/** Each sets a transaction up that the tower cares about, and says what the tower makes of it. */
const FEATURES = {
  async "a vault's trigger"({ chain, owner, phone }) {
    const { trigger } = await phone.watch(chain.newVault());
    async function state() {
      const spend = (await owner.get("vault-alerts")).alerts[0]?.spend;
      return spend === "unconfirmed" ? "pending" : spend;
    }
    return { tx: trigger, state };
  },

  async "a wallet's payment"({ chain, owner }) {
    await owner.post("wallets", { address: COLD.address });
    const path = `wallets/${COLD.address}/transactions`;
    return {
      tx: chain.pay(COLD.script, 9000n),
      state: async () => (await owner.get(path)).transactions[0]?.state,
    };
  },

  async "a sharded vault's announced split"({ chain, owner, settle, tower }) {
    const made = await practiceVault(chain);
    const tx = made.tx("vault-1/split");
    await settle();
    const { id } = await owner.post("trees", made.file());
    await owner.post(`trees/${id}/announce`, { txids: [tx.txid] });
    const rowOf = (table) =>
      tower.store.db.selectFrom(table).selectAll().where("txid", "=", tx.txid).executeTakeFirst();
    async function state() {
      if (await rowOf("tree_sightings")) return "confirmed";
      return (await rowOf("tree_moves")).pending ? "pending" : "dropped";
    }
    return { tx, state };
  },
};

async function pending(feature) {
  const world = await rescueTower();
  const { tx, state } = await FEATURES[feature](world);
  const reaches = (wanted) => world.until(async () => (await state()) === wanted, 1000);
  await world.settle();
  world.chain.broadcast(tx);
  await reaches("pending");
  await world.settle();
  return Object.assign(world, { tx, state, reaches });
}

/** Lets time pass in a few steps, with the sources polled in between. */
async function minutes({ clock, polls }, count) {
  for (let n = 0; n < count; n++) {
    clock.advance(MINUTE);
    await polls(4);
  }
}

test.each(Object.keys(FEATURES))(
  "%s in a block that no source gives is not dropped",
  async (feature) => {
    const world = await pending(feature);
    const { chain, esplora, until, status } = world;
    const { hash } = chain.mine();
    esplora.intercept = answering(RegExp(`${hash}/raw`), 404);
    await until(async () => (await status()).gaps.length > 0);
    await minutes(world, 4);
    expect(await world.state()).toBe("pending");
    esplora.intercept = undefined;
    await world.reaches("confirmed");
  },
);

test.each(Object.keys(FEATURES))("%s that is evicted after a gap is dropped", async (feature) => {
  const world = await pending(feature);
  const { chain, esplora, until, status, tx } = world;
  chain.mineEmpty(1);
  esplora.intercept = answering(RegExp(`${chain.tip.hash}/raw`), 404);
  await until(async () => (await status()).gaps.length > 0);
  await minutes(world, 2);
  chain.evict(tx);
  await world.reaches("dropped");
});

test("a source with no mempool list rings from its news, and never shows that a spend left", async () => {
  const chain = new PracticeChain();
  const server = await started(new MempoolServer(chain));
  const world = await startTower({
    chain,
    sources: () => [`regtest=mempool:${server.url}`],
    alter: (source) => Object.assign(source, { listMempool: undefined }),
    settled: false,
  });
  const { phone, until, status, clock, tower } = world;
  const [owner, { trigger }] = [await claim(world), await phone.watch(chain.newVault())];
  await until(async () => server.subscribers === 1 && (await tower.health()).status === "ok");
  server.publish();
  chain.broadcast(trigger);
  server.publish();
  expect((await phone.nextPush()).data.txid).toBe(trigger.txid);

  chain.evict(trigger);
  for (let block = 0; block < 6; block++) {
    chain.mineEmpty(1);
    server.publish();
    clock.advance(MINUTE);
    await until(async () => (await status()).scannedHeight === chain.height);
  }
  await world.idle();
  expect((await owner.get("vault-alerts")).alerts[0].spend).toBe("unconfirmed");
  expect(server.requests.filter((path) => path.endsWith("/mempool/txids"))).toEqual([]);
});

test("a source that shows nothing of the mempool rings at the block, and health says so", async () => {
  const { chain, phone, tower, until } = await startTower({
    alter: (source) => Object.assign(source, { listMempool: undefined, recentTxids: undefined }),
    settled: false,
  });
  const { trigger } = await phone.watch(chain.newVault());
  chain.mine([trigger]);
  expect((await phone.nextPush()).data.txid).toBe(trigger.txid);
  await until(async () => (await tower.health()).problems.length === 1);
  expect((await tower.health()).problems[0]).toContain("seen only once it is mined");
});

test("a trigger that a server names before its list shows it is not called dropped", async () => {
  const world = await rescueTower();
  const { chain, esplora, phone, owner, clock, until } = world;
  const vault = chain.newVault();
  const listed = JSON.stringify([...chain.mempool.keys()]);
  // The list lags for half a minute from the moment that the spend is first named.
  let namedAt = Number.POSITIVE_INFINITY;
  esplora.intercept = ({ url }, response) => {
    if (url.includes("outspend")) namedAt = Math.min(namedAt, clock.now());
    return url.endsWith("/txids") && clock.now() < namedAt + MINUTE / 2 && response.end(listed);
  };
  chain.broadcast(vault.trigger);
  await phone.watch(vault);
  await phone.nextPush();
  await until(() => clock.now() > namedAt + MINUTE / 2);
  await world.polls();
  await minutes(world, 3);
  const { events } = await owner.get("events?types=vault.*");
  expect(events.map(({ type }) => type)).not.toContain("vault.dropped");
  expect(phone.pushes).toHaveLength(1);
});

const EMPTY_FOR_A_REASON = {
  syncing: { getblockchaininfo: (chain) => ({ ...chain, headers: chain.blocks + 1000 }) },
  "loading its mempool": { getmempoolinfo: (info) => ({ ...info, loaded: false }) },
};

for (const [what, bends] of Object.entries(EMPTY_FOR_A_REASON)) {
  testWithNode(`a node that is ${what} after a restart shows nothing to be dropped`, async () => {
    const node = await startNode();
    const vault = await node.newVault();
    const { relay, spec } = await relayed(node);
    const world = await startTower({ sources: () => [spec], settled: false });
    const { phone, until, clock, status } = world;
    const owner = await claim(world);
    const spend = async () => (await owner.get("vault-alerts")).alerts[0].spend;
    await phone.watch(vault);
    await node.broadcast(vault.trigger);
    await phone.nextPush();

    relay.intercept = answering(/./, 500);
    await until(async () => (await status()).sources[0].error?.includes("HTTP 500"));
    const errors = (await status()).sources[0].errors;
    await until(async () => (await status()).sources[0].errors > errors + 4);
    let whileStarting = bends;
    relay.bend = (method, _, result) =>
      method === "getrawmempool"
        ? { result: [] }
        : whileStarting[method] && { result: whileStarting[method](result) };
    relay.intercept = undefined;
    for (let n = 0; n < 4; n++) {
      const from = relay.calls.length;
      clock.advance(MINUTE);
      await until(
        () => relay.calls.slice(from).filter((one) => one === "getrawmempool").length > 2,
      );
    }
    expect(await spend()).toBe("unconfirmed");
    whileStarting = {};
    await until(async () => (await spend()) === "dropped");
  });
}
