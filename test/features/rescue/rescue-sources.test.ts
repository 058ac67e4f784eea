// One source of two is lying.
import { expect, test } from "vitest";
import { newRescuable, PracticeChain, PracticeEsplora } from "../../../src/demo/index.ts";
import { MINUTE } from "../../../src/lib/clock.ts";
import { arm, rescueTower } from "../../../testkit/rescue.ts";
import { answering, started } from "../../../testkit/stage.ts";

async function withLiar(options = {}) {
  let liar;
  const sources = async ({ chain, esplora }) => {
    liar = await started(new PracticeEsplora(chain));
    return [liar, esplora].map(({ url }) => `regtest=esplora:${url}`);
  };
  return Object.assign(await rescueTower({ sources, ...options }), { liar });
}

const inBlock = (chain, height) => ({
  confirmed: true,
  block_height: height,
  block_hash: chain.blocks[height].hash,
});
const spentBy = ({ txid }, status) =>
  answering(/outspend/, 200, JSON.stringify({ spent: true, txid, status }));
const asked = ({ liar, until }, word) =>
  until(() => liar.requests.some((path) => path.includes(word)));

test("a false confirmation calls no rescue off", async () => {
  const world = await withLiar();
  const { chain, liar } = world;
  const vault = await world.armed({ lockBlocks: 12 }, { policy: "immediate" });
  chain.mine([vault.trigger]);
  liar.intercept = spentBy(vault.rescues[0], inBlock(chain, chain.height));
  await asked(world, "outspend");
  await world.quiet();
  chain.mineEmpty(10);
  await world.inMempool(vault.rescues[4]);
  expect(await vault.steps()).not.toContain("rescue.confirmed");
});

test("an invented spend does not hurry a rescue past its owner", async () => {
  const world = await withLiar();
  const vault = await world.armed();
  world.liar.intercept = spentBy(world.chain.spend(), { confirmed: false });
  world.chain.mine([vault.trigger]);
  await asked(world, "outspend");
  await world.quiet();
  expect(await vault.read()).toMatchObject({ status: "waiting" });
});

test.each([-1, 1])(
  "a false trigger, %i block from the true one, does not take the race over",
  async (offset) => {
    const world = await withLiar();
    const { chain, liar, owner, until } = world;
    const vault = newRescuable(chain, { lockBlocks: 30, rates: [1] });
    chain.mineEmpty(2);
    chain.mine([vault.trigger]);
    chain.mineEmpty(2);
    await world.settle();
    const lie = JSON.stringify(inBlock(chain, chain.height - 2 + offset));
    liar.intercept = answering(new RegExp(`${vault.triggers[1].txid}/status`), 200, lie);
    const armed = await arm(owner, vault, { policy: "manual" }, until);
    await world.quiet();
    expect((await armed.read()).opening.triggerTxid).toBe(vault.trigger.txid);
    await owner.post(`rescues/${armed.id}/broadcast`, { confirm: true });
    await world.inMempool(vault.ladders[vault.trigger.txid][0]);
  },
);

test("a false yes does not hide the other's refusal for long", async () => {
  const world = await withLiar();
  const vault = await world.armed({}, { policy: "immediate" });
  world.liar.intercept = answering(/\/tx$/, 200, vault.rescues[0].txid);
  world.relay.leastRate = 2;
  world.chain.mine([vault.trigger]);
  await world.inMempool(vault.rescues[1]);
  expect(await vault.steps()).toContain("rescue.rejected");
});

test("an absurd estimate does not burn the top rung", async () => {
  const world = await withLiar();
  const vault = await world.armed(
    { lockBlocks: 432, rates: [1, 600, 10_000] },
    { policy: "immediate" },
  );
  for (const { relay } of [world, world.liar]) relay.estimate = 1e6;
  world.chain.mine([vault.trigger]);
  await vault.step("rescue.broadcast");
  await world.pass(10 * MINUTE);
  expect([...world.chain.mempool.keys()]).toEqual([vault.rescues[1].txid]);
});

test("an outcome from before the tower's first block counts once no source denies it", async () => {
  const chain = new PracticeChain();
  const vault = newRescuable(chain, { rates: [1] });
  chain.mine([vault.trigger, vault.ladders[vault.trigger.txid][0]]);
  const { height } = chain;
  chain.mineEmpty(20);
  const { owner, until } = await withLiar({ chain });
  const armed = await arm(owner, vault, {}, until);
  expect(await armed.reaches("rescued")).toMatchObject({ blockHeight: height });
});
