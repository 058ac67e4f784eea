import { expect, test } from "vitest";
import { newRescuable } from "../../../src/demo/index.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { HOUR, MINUTE } from "../../../src/lib/clock.ts";
import { arm, rescueTower } from "../../../testkit/rescue.ts";
import { Hook } from "../../../testkit/services.ts";
import { answering, started } from "../../../testkit/stage.ts";

const theftOf = (chain, { trigger }) => chain.spend(outpoint(trigger.txid, 0));

test("deadline alerts with both countdowns, and goes after a third whoever acknowledges", async () => {
  const { chain, phone, owner, hook, armed, until, quiet, pass, inMempool } = await rescueTower();
  const vault = await armed();
  await phone.watch(vault);
  chain.broadcast(vault.trigger);
  const alert = await until(() => hook.bodies.find(({ data }) => data.rescue));
  expect(alert.summary.body).toMatch(
    /rescue in 10 blocks \(about 100 minutes\).*in 30 blocks \(about 5 hours\)/,
  );
  expect(alert.data.rescue).toMatchObject({ blocksUntilRescue: 10, timeUntilTheft: 300 * MINUTE });

  chain.mine();
  chain.mineEmpty(8);
  await pass(6 * HOUR);
  const reminder = hook.bodies.find(({ reminder, data }) => reminder && data.rescue);
  expect(reminder.data.rescue).toMatchObject({ blocksUntilRescue: 1, blocksUntilTheft: 21 });
  await phone.acknowledge(vault);
  await fetch(alert.acknowledgeUrl, { method: "POST" });
  await owner.post(`vaults/${vault.view.vaultId}/acknowledge`);
  await quiet();
  expect(chain.mempool.size).toBe(0);

  chain.mineEmpty(1);
  await inMempool(vault.rescues[0]);
  await vault.step("rescue.broadcast");
  expect((await owner.call("POST", `rescues/${vault.id}/stand-down`)).body.code).toBe(
    "ALREADY_SENT",
  );
  chain.mine();
  expect(await vault.reaches("rescued")).toMatchObject({
    txid: vault.rescues[0].txid,
    blockHeight: chain.height,
  });
  expect((await vault.steps()).filter((type) => type.startsWith("rescue."))).toEqual([
    "rescue.started",
    "rescue.broadcast",
    "rescue.confirmed",
  ]);
  await until(() => hook.types.includes("rescue.confirmed"));
});

test.each([
  ["immediate", { policy: "immediate" }, 30],
  ["a delay too short to wait", {}, 5],
])("with %s, it goes before the trigger is mined", async (_, terms, lockBlocks) => {
  const { chain, armed, inMempool } = await rescueTower();
  const vault = await armed({ lockBlocks }, terms);
  chain.broadcast(vault.trigger);
  await inMempool(vault.rescues[0]);
  expect(await vault.reaches("racing")).toMatchObject({ blocksUntilTheft: lockBlocks });
});

test("manual goes only on a confirmed click, and says when the delay has run out", async () => {
  const { chain, owner, armed, quiet, inMempool } = await rescueTower();
  const vault = await armed({}, { policy: "manual" });
  const click = async (body) =>
    (await owner.call("POST", `rescues/${vault.id}/broadcast`, body)).status;
  expect(await click({ confirm: true })).toBe(409);
  chain.mine([vault.trigger]);
  chain.mineEmpty(29);
  expect((await vault.step("rescue.endangered")).data.kind).toBe("deadline");
  expect([await click({}), await click({ confirm: true, alertId: 99 })]).toEqual([400, 409]);
  await quiet();
  expect(chain.mempool.size).toBe(0);
  expect(await click({ confirm: true })).toBe(200);
  await inMempool(vault.rescues.at(-1));
  await vault.step("rescue.broadcast");
  expect((await vault.read()).opening.danger).toContain("delay is over");
});

test("a stand-down is audited, heard on every channel, and covers that opening alone", async () => {
  const { chain, owner, hook, armed, until, quiet, inMempool } = await rescueTower();
  const other = await started(new Hook());
  await owner.post("webhooks", { url: other.target, events: ["tower.degraded"] });
  const vault = await armed({}, { waitBlocks: 2 });
  chain.broadcast(vault.trigger);
  await vault.reaches("waiting");
  expect(await owner.call("POST", `rescues/${vault.id}/stand-down`)).toMatchObject({
    status: 200,
    body: { status: "stood-down" },
  });
  await until(() => [hook, other].every(({ types }) => types.includes("rescue.stood_down")));
  expect((await owner.get("audit-log")).entries[0]).toMatchObject({
    action: "rescue.stood_down",
    actor: owner.email,
  });

  chain.mine([vault.triggers[1]]);
  chain.mineEmpty(4);
  await quiet();
  expect(await vault.reaches("stood-down")).toMatchObject({ triggerTxid: vault.triggers[1].txid });
  expect(chain.mempool.size).toBe(0);

  chain.reorg({ depth: 5 });
  await quiet();
  chain.mineEmpty(3);
  await quiet();
  chain.mine([vault.trigger]);
  chain.mineEmpty(1);
  await inMempool(vault.rescues[0]);
});

test("a stand-down ahead covers one opening, and only for its hours", async () => {
  const { chain, owner, hook, armed, until, quiet, pass, inMempool } = await rescueTower();
  const [meant, late] = [
    await armed({}, { policy: "immediate" }),
    await armed({}, { policy: "immediate" }),
  ];
  for (const { id } of [meant, late]) await owner.post(`rescues/${id}/stand-down`, { hours: 2 });
  chain.mine([meant.trigger]);
  const alert = await until(() => hook.bodies.find(({ data }) => data.rescue));
  expect(alert.summary.body).toContain("No rescue will go");
  expect(await meant.read()).toMatchObject({ standDownUntil: null });
  chain.mineEmpty(30);
  await quiet();
  expect(chain.mempool.size).toBe(0);
  chain.mine([theftOf(chain, meant)]);
  await meant.reaches("released");
  expect(await meant.steps()).not.toContain("rescue.endangered");

  await pass(2 * HOUR);
  chain.broadcast(late.trigger);
  await inMempool(late.rescues[0]);
});

test("announcing an opening does not cover one that has just begun, and can be taken back", async () => {
  const { chain, owner, armed, inMempool } = await rescueTower();
  const vault = await armed({}, { waitBlocks: 2 });
  const route = `rescues/${vault.id}/stand-down`;
  chain.mine([vault.trigger]);
  await vault.reaches("waiting");
  expect((await owner.call("POST", route, { hours: 1 })).status).toBe(409);
  await owner.post(route);
  chain.mineEmpty(3);
  await owner.ok("DELETE", route);
  await inMempool(vault.rescues[0]);
});

test("a change of terms is announced, and holds for the opening under way", async () => {
  const { chain, owner, hook, armed, until, inMempool } = await rescueTower();
  const vault = await armed({}, { policy: "manual" });
  chain.mine([vault.trigger]);
  await vault.reaches("waiting");
  await owner.ok("PATCH", `rescues/${vault.id}`, { policy: "deadline", waitBlocks: 1 });
  await inMempool(vault.rescues[0]);
  await until(() => hook.types.includes("rescue.changed"));
  expect(await vault.read()).toMatchObject({ policy: "deadline", waitBlocks: 1 });
});

test("arming finds an opening that has happened, and what became of it", async () => {
  const { chain, owner, hook, until, settle, inMempool } = await rescueTower();
  const [open, saved, taken] = [1, 2, 3].map(() =>
    newRescuable(chain, { lockBlocks: 30, rates: [1, 9] }),
  );
  chain.mine([open.triggers[1], saved.trigger, taken.trigger]);
  chain.mineEmpty(12);
  chain.mine([saved.ladders[saved.trigger.txid][1], theftOf(chain, taken)]);
  await settle();
  await arm(owner, open, {}, until);
  await inMempool(open.ladders[open.triggers[1].txid][0]);
  await until(() => hook.types.includes("vault.triggered"));
  await (await arm(owner, saved, {}, until)).reaches("rescued");
  await (await arm(owner, taken, {}, until)).reaches("lost");
});

test("a stand-down lapses when its trigger goes and another comes", async () => {
  const { chain, owner, armed, quiet, inMempool } = await rescueTower();
  const vault = await armed({}, { waitBlocks: 1 });
  chain.broadcast(vault.trigger);
  await vault.reaches("waiting");
  await owner.post(`rescues/${vault.id}/stand-down`);
  chain.evict(vault.trigger);
  await vault.step("vault.dropped");
  await quiet();
  chain.mine([vault.triggers[1]]);
  await inMempool(vault.ladders[vault.triggers[1].txid][0]);
  expect(await vault.steps()).toContain("rescue.resumed");
});

test("a stand-down ahead does not cover an opening that a look-back finds from before it", async () => {
  const { chain, esplora, owner, until, settle, inMempool } = await rescueTower();
  const vault = newRescuable(chain, { rates: [1] });
  chain.mine([vault.trigger]);
  await settle();
  esplora.intercept = answering(/status/, 500);
  const { id } = await arm(owner, vault, { policy: "immediate" }, until);
  expect(await owner.post(`rescues/${id}/stand-down`)).toMatchObject({ status: "armed" });
  esplora.intercept = undefined;
  await inMempool(vault.ladders[vault.trigger.txid][0]);
});
