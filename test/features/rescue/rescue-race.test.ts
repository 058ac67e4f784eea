import { expect, test } from "vitest";
import { Broadcaster } from "../../../src/core/chain/broadcaster.ts";
import { receptionOf } from "../../../src/core/chain/reception.ts";
import { PracticeChain, PracticeEsplora } from "../../../src/demo/index.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { rescueTower } from "../../../testkit/rescue.ts";
import { answering, started } from "../../../testkit/stage.ts";

/** A vault whose trigger is in a block, with its first rescue in the mempool. */
async function racing(world, shape = {}) {
  const vault = await world.armed(shape, { policy: "immediate" });
  world.chain.mine([vault.trigger]);
  await vault.step("rescue.broadcast");
  await world.quiet();
  return vault;
}

const rungIn = (chain, { rescues }) => rescues.findIndex(({ txid }) => chain.mempool.has(txid));

test("it takes the cheapest rung that meets the estimate, and follows a spike", async () => {
  const world = await rescueTower();
  world.relay.estimate = 2.5;
  const vault = await racing(world);
  expect(rungIn(world.chain, vault)).toBe(1);
  world.relay.estimate = 20;
  world.chain.mineEmpty(1);
  expect((await vault.step("rescue.bumped")).data).toMatchObject({
    txid: vault.rescues[3].txid,
    feeRate: 27,
  });
});

test("with no estimate it climbs by the deadline, to the top for the last safe block", async () => {
  const world = await rescueTower();
  const vault = await racing(world, { lockBlocks: 10 });
  const rungs = [rungIn(world.chain, vault)];
  for (let depth = 2; depth <= 9; depth++) {
    world.chain.mineEmpty(1);
    await world.quiet();
    rungs.push(rungIn(world.chain, vault));
  }
  expect(rungs).toEqual(rungs.toSorted());
  expect([...new Set(rungs)]).toEqual([0, 1, 2, 3, 4]);
  expect(await vault.steps()).not.toContain("rescue.rejected");
});

test("after an eviction it climbs until it is taken, and says when the ladder is too short", async () => {
  const world = await rescueTower();
  const { chain, relay, hook, until } = world;
  const vault = await racing(world);
  relay.leastRate = 20;
  chain.evict(vault.rescues[0]);
  await world.inMempool(vault.rescues[3]);
  await vault.step("rescue.bumped");
  expect(await vault.steps()).toEqual(
    expect.arrayContaining(["rescue.evicted", "rescue.rejected"]),
  );
  expect(hook.types).not.toContain("rescue.endangered");

  await world.quiet();
  relay.leastRate = 500;
  chain.evict(vault.rescues[3]);
  const warning = await until(() => hook.bodies.find(({ type }) => type === "rescue.endangered"));
  expect(warning.summary.body).toMatch(/cannot pay more than 81 sat\/vB.*no dearer rescue/);
  relay.leastRate = 1;
  await world.inMempool(vault.rescues[4]);
  await vault.opening(({ danger }) => danger === null);
});

test("a rung that a node will never take gives way to its neighbour", async () => {
  const world = await rescueTower();
  const vault = await world.armed({}, { policy: "immediate" });
  const admit = world.relay.admit.bind(world.relay);
  world.relay.estimate = 70;
  world.relay.admit = (tx) =>
    tx.txid === vault.rescues[4].txid ? "Fee exceeds maximum configured by user" : admit(tx);
  world.chain.mine([vault.trigger]);
  await world.inMempool(vault.rescues[3]);
  expect((await vault.step("rescue.rejected")).data.rejection).toBe("invalid");
});

test("a top rung that is refused with a bare code gives way too", async () => {
  const world = await rescueTower();
  const vault = await world.armed({ lockBlocks: 2, rates: [1, 8000, 10_000] });
  const admit = world.relay.admit.bind(world.relay);
  world.relay.admit = (tx) => (tx.txid === vault.rescues[2].txid ? "Missing inputs" : admit(tx));
  world.chain.mine([vault.trigger]);
  await world.inMempool(vault.rescues[1]);
  expect(
    ["-25", "-26", "-27"].map((code) => receptionOf(`RPC error: {"code":${code}}`).kind),
  ).toEqual(["missing", "cheap", "known"]);
});

test("a replaced trigger gets its own rescue", async () => {
  const { chain, armed, inMempool } = await rescueTower();
  const vault = await armed({}, { policy: "immediate" });
  chain.broadcast(vault.trigger);
  await inMempool(vault.rescues[0]);
  chain.broadcast(vault.triggers[1]);
  const [rescue] = vault.ladders[vault.triggers[1].txid];
  await inMempool(rescue);
  chain.mine();
  expect(await vault.reaches("rescued")).toMatchObject({ txid: rescue.txid });
});

test("a rescue that was ordered goes again when its trigger returns as a new alert", async () => {
  const { chain, owner, armed, quiet, inMempool } = await rescueTower();
  const vault = await armed({}, { policy: "manual" });
  chain.broadcast(vault.trigger);
  const { alertId } = await vault.reaches("waiting");
  await owner.post(`rescues/${vault.id}/broadcast`, { confirm: true });
  await inMempool(vault.rescues[0]);
  chain.evict(vault.trigger);
  await vault.reaches("dormant");
  chain.mineEmpty(4);
  await quiet();
  chain.broadcast(vault.trigger);
  await inMempool(vault.rescues[0]);
  expect((await vault.reaches("racing")).alertId).toBeGreaterThan(alertId);
});

test("a job outlasts a restart and a deep reorg, and closes 288 blocks after it confirms", async () => {
  const world = await rescueTower();
  const { chain } = world;
  const vault = await racing(world, { lockBlocks: 1000 });
  chain.mine();
  chain.mineEmpty(287);
  await world.quiet();
  await world.stop();
  chain.reorg({ depth: 288 });
  await world.start();
  await vault.step("rescue.reorged");
  await world.until(() => chain.mempool.size > 0);
  await world.quiet();
  expect(await vault.steps()).not.toContain("rescue.closed");
  chain.mine();
  chain.mineEmpty(288);
  await vault.step("rescue.closed");
  expect(await vault.reaches("rescued")).toMatchObject({ blockHeight: chain.height - 288 });
});

test("already known is not confirmed", async () => {
  const world = await rescueTower();
  const { chain, esplora } = world;
  const vault = await world.armed({}, { policy: "immediate" });
  esplora.intercept = answering(
    /\/tx$/,
    400,
    'sendrawtransaction RPC error: {"code":-27,"message":"Transaction already in block chain"}',
  );
  chain.mine([vault.trigger]);
  expect((await vault.step("rescue.endangered")).data).toMatchObject({
    kind: "refused",
    state: "racing",
  });
  esplora.intercept = undefined;
  await world.inMempool(vault.rescues[0]);
});

test("a thief's win is told at once, and a reorg of it opens the race again", async () => {
  const world = await rescueTower();
  const { chain, hook, until } = world;
  const vault = await racing(world);
  const theft = chain.spend(outpoint(vault.trigger.txid, 0));
  chain.mine([theft]);
  expect(
    (await until(() => hook.bodies.find(({ type }) => type === "rescue.lost"))).data.txid,
  ).toBe(theft.txid);
  chain.reorg({ depth: 1 });
  await until(() => chain.mempool.size > 0);
  chain.mine();
  await vault.reaches("rescued");
});

test("it goes through every source, and one that hangs holds nothing up", async () => {
  const [far, hung] = await Promise.all(
    [1, 2].map(() => started(new PracticeEsplora(new PracticeChain()))),
  );
  const sources = ({ esplora }) => [hung, far, esplora].map(({ url }) => `regtest=esplora:${url}`);
  hung.intercept = ({ method, url }) => method === "POST" || url.includes("fee");
  const { chain, armed, until } = await rescueTower({ sources, patience: 3_600_000 });
  const vault = await armed({}, { policy: "immediate" });
  for (const one of [far.chain, chain]) one.broadcast(vault.trigger);
  await until(() => [far.chain, chain].every(({ mempool }) => mempool.has(vault.rescues[0].txid)));
  await until(() => hung.requests.includes("/tx"));
  expect((await vault.step("rescue.broadcast")).data.txid).toBe(vault.rescues[0].txid);
});

test.each([
  [[2, 5000], 2],
  [[1, 7, 5000], 7],
  [[undefined, 4], 4],
  [[undefined], undefined],
])("the estimate from %j is %s", async (rates, expected) => {
  const sources = rates.map((rate) => ({ feeRate: async () => rate }));
  expect(await new Broadcaster(sources, new TestClock()).estimate()).toBe(expected);
});
