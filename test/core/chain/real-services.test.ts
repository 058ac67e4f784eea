// Where the real services differ from their best day.
import { expect, test } from "vitest";
import { PracticeChain } from "../../../src/demo/index.ts";
import { buildTransaction } from "../../../src/demo/transactions.ts";
import { historiesOf } from "../../../src/features/wallets/wallet-view.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { claim } from "../../../testkit/api.ts";
import { ElectrumBackedMempool } from "../../../testkit/electrum-backed.ts";
import { startNode, testWithNode } from "../../../testkit/node.ts";
import { relayed } from "../../../testkit/node-relay.ts";
import { spend } from "../../../testkit/regtest.js";
import { rescueTower } from "../../../testkit/rescue.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";
import { COLD } from "../../../testkit/wallets.js";

async function onOwnMempool() {
  const chain = new PracticeChain();
  const server = await started(new ElectrumBackedMempool(chain));
  const world = await rescueTower({
    chain,
    sources: () => [`regtest=mempool:${server.url}`],
    polled: server,
  });
  return Object.assign(world, { server, relay: server.relay });
}

async function summaryOf({ owner, until }) {
  await owner.post("wallets", { address: COLD.address, cold: true });
  return until(async () => {
    const summary = await owner.get(`wallets/${COLD.address}/summary`);
    return summary.history.coverage !== "reading" && summary;
  });
}

test.each([
  [30, 0],
  [10, 0],
  [3, 15],
])(
  "a history of %i mined and %i pending payments is read in pages of ten",
  async (mined, pending) => {
    const world = await onOwnMempool();
    const { chain } = world;
    for (let n = 0; n < mined; n++) chain.mine([chain.pay(COLD.script, 1000n)]);
    for (let n = 0; n < pending; n++) chain.broadcast(chain.pay(COLD.script, 1n));
    await world.settle();
    expect(await summaryOf(world)).toMatchObject({
      balance: { confirmed: String(1000 * mined), pending: String(pending) },
      history: { coverage: "full" },
    });
  },
);

test("a mined reward, whose input has no txid there, is read as one", async () => {
  const world = await onOwnMempool();
  const nothing = outpoint("0".repeat(64), 0xffffffff);
  world.chain.mine([buildTransaction([nothing], [{ script: COLD.script, sats: 5000n }])]);
  await world.settle();
  expect((await summaryOf(world)).balance).toMatchObject({ confirmed: "5000", spendable: "0" });
});

test.each([
  ["has no index", { indexesScripts: false }, "none"],
  ["refuses a history as too long", { longestHistory: 1 }, "partial"],
])("a mempool that %s is not taken to have given it all", async (_, limits, coverage) => {
  const world = await onOwnMempool();
  const { chain, server } = world;
  Object.assign(server, limits);
  chain.mine([chain.pay(COLD.script, 1n), chain.pay(COLD.script, 2n)]);
  await world.settle();
  expect((await summaryOf(world)).history.coverage).toBe(coverage);
});

test("a rescue starts at its recommended fee, and climbs when a bare code refuses that", async () => {
  const world = await onOwnMempool();
  Object.assign(world.relay, { estimate: 8, leastRate: 20 });
  const vault = await world.armed({}, { policy: "immediate" });
  world.chain.mine([vault.trigger]);
  expect((await vault.step("rescue.rejected")).data).toMatchObject({
    txid: vault.rescues[2].txid,
    rejection: "cheap",
  });
  await world.inMempool(vault.rescues[3]);
});

test("an old unlisted spend is found there, though it cannot name a coin's spender", async () => {
  const world = await onOwnMempool();
  const { chain, phone } = world;
  const vault = chain.newVault();
  const unlisted = chain.spend(outpoint(vault.commitment.txid, 0));
  chain.mine([vault.commitment, unlisted]);
  chain.mineEmpty(20);
  await world.settle();
  await phone.watch(vault);
  expect((await phone.nextPush()).data.txid).toBe(unlisted.txid);
});

testWithNode("a node's unfinished filter index is not taken for a full history", async () => {
  const node = await startNode();
  const { tx } = spend(await node.coin(), { fee: 70_000n });
  tx.outs.unshift({ script: COLD.script, value: 50_000n });
  await node.mineOnly([{ raw: Buffer.from(tx.toBuffer()) }]);
  await node.mine(10);
  const { relay, spec } = await relayed(node);
  const answers = {
    getindexinfo: { "basic block filter index": { synced: false, best_block_height: 50 } },
    scanblocks: { from_height: 0, to_height: 141, relevant_blocks: [], completed: true },
  };
  relay.bend = (method) => answers[method] && { result: answers[method], error: null };
  const world = await startTower({ sources: () => [spec], settled: false });
  await world.until(async () => (await world.status()).scannedHeight === 141);
  expect(await summaryOf({ ...world, owner: await claim(world) })).toMatchObject({
    balance: { confirmed: "50000" },
    history: { coverage: "coins" },
  });

  // A request may have read the wallet's row just before the scan ended.
  const { db } = world.tower.store;
  const early = {
    ...(await db.selectFrom("wallets").selectAll().executeTakeFirst()),
    history: "full",
  };
  expect((await historiesOf(db, [early]))(early).coverage).toBe("coins");
});
