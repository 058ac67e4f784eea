import { expect, test } from "vitest";
import { DAY, MINUTE } from "../../../src/lib/clock.ts";
import { invite, signUp, withKey } from "../../../testkit/api.ts";
import { altered, protectionTower } from "../../../testkit/protection.ts";
import { STATES, towerIn } from "../../../testkit/protection-states.ts";
import { Hook } from "../../../testkit/services.ts";
import { answering, started } from "../../../testkit/stage.ts";
import { HOT } from "../../../testkit/wallets.js";

test.each(STATES)("the model is $state when $name", async (expected) => {
  const { model, client } = await towerIn(expected);
  const { state, headline, reasons } = model.verdict;
  expect([state, headline]).toEqual([expected.state, expected.headline]);
  expect(reasons.join()).toMatch(expected.reason);
  const [card] = (await client.get("protection/vaults")).vaults;
  expect(card.badge).toEqual({ state, label: expected.badge });
  for (const check of model.checks) expect(check.remedy === null).toBe(check.state === "ok");
});

test("a coin that no source has answered for is not green, nor is an old answer", async () => {
  const { owner, esplora, funded, protection, pass } = await protectionTower();
  await funded();
  const refusing = answering(/\/hex$/, 500);
  esplora.intercept = refusing;
  expect((await protection()).verdict).toMatchObject({
    state: "warning",
    reasons: [expect.stringContaining("HTTP 500")],
  });
  esplora.intercept = undefined;
  await pass(MINUTE);
  expect((await protection()).verdict.state).toBe("ok");
  esplora.intercept = refusing;
  await pass(4 * DAY);
  expect((await owner.get("protection")).verdict.state).toBe("warning");
});

test("a channel's proof lasts a little over a month", async () => {
  const { funded, protection, passDays, drill } = await protectionTower();
  await funded();
  await passDays(36);
  expect((await protection()).verdict.headline).toBe("Your channels are untested");
  await drill();
  expect((await protection()).verdict.state).toBe("ok");
});

test("two phones and a rescue file make one card", async () => {
  const world = await protectionTower();
  const vault = await world.armed({ rates: [1, 2000] });
  world.chain.mine([vault.commitment]);
  for (const phone of [world.phone, world.newPhone("tablet")]) await phone.watch(vault);
  await world.settle();
  expect((await world.protection()).verdict.state).toBe("ok");
  const { vaults } = await world.owner.get("protection/vaults");
  expect(vaults).toHaveLength(1);
  expect(
    Object.fromEntries(vaults[0].facts.map(({ label, value }) => [label, value])),
  ).toMatchObject({
    Coin: `${vault.commitment.txid}:0`,
    Amount: "100,000,000 sats",
    Phones: "Savings #1 (untested)\nSavings #1 (untested)",
    Rescue: expect.stringContaining("to bcrt1"),
  });
});

test("a check that turns failed is told once, reminds, and ends when it is mended", async () => {
  const world = await protectionTower({ checkPeriod: 5000 });
  const { owner, hook, relay, until, pass } = world;
  await world.rescuable();
  await world.protection();
  const told = () => hook.bodies.filter(({ type }) => type === "protection.failed");
  relay.estimate = 2500;
  await pass(11 * MINUTE);
  await world.protection();
  await until(() => told()[0], 2000);
  expect(told()[0].data).toMatchObject({
    question: "answered",
    reason: expect.stringContaining("2,500"),
  });
  await pass(60 * MINUTE);
  expect(told()).toHaveLength(1);
  await pass(6 * 60 * MINUTE);
  expect(told()[1].summary.title).toMatch(/^Reminder/);
  relay.estimate = 5;
  await pass(11 * MINUTE);
  await world.protection();
  await until(async () => (await owner.get("warnings")).count === 0, 2000);
});

test("a stranger's faults are warnings to the owner, and the owner's are not the stranger's", async () => {
  const world = await protectionTower({ allowPrivateTargets: true });
  const { chain, owner, hook, until } = world;
  const [alice, hers] = [await signUp(world, "alice"), await started(new Hook())];
  await alice.post(
    `webhooks/${(await alice.post("webhooks", { url: hers.target, events: ["*"] })).id}/simulate`,
  );
  const missing = await alice.watch(chain.newVault());
  const vault = await world.funded();
  expect((await world.protection()).verdict).toMatchObject({
    state: "warning",
    headline: expect.stringContaining("Another account"),
  });
  await alice.ok("DELETE", `vaults/${missing.id}`);
  await world.funded(alice);

  hook.fault = "refuse";
  chain.broadcast(vault.trigger);
  await until(
    async () =>
      (await owner.get("warnings")).warnings.some(({ type }) => type === "tower.degraded"),
    5000,
  );
  expect((await world.protection(alice)).verdict.state).toBe("ok");
  expect(hers.types).not.toContain("tower.degraded");
});

test("a member is told what is urgent in their other workspaces", async () => {
  const world = await protectionTower();
  const bob = await signUp(world, "bob");
  const there = await invite(world.owner, bob, "viewer");
  world.chain.broadcast((await world.funded()).trigger);
  await world.settle();
  const { workspaceId } = world.owner;
  expect(await bob.get("protection")).toMatchObject({
    verdict: { state: "empty" },
    elsewhere: [{ workspaceId, state: "failed", headline: "A vault is being opened" }],
  });
  await there.ok("PUT", "me/last-workspace");
  expect((await bob.get("me")).lastWorkspaceId).toBe(workspaceId);
});

test("a feature that cannot make its checks is not green, and hides no other's", async () => {
  const world = await protectionTower();
  await world.funded();
  const restore = await world.hideTable("wallet_alerts");
  const { verdict, checks } = await world.protection();
  await restore();
  expect(verdict.headline).toBe("Cannot tell whether you are protected");
  expect(checks).toContainEqual(expect.objectContaining({ question: "there", state: "ok" }));
});

test("a key that may not read wallets is not told their names", async () => {
  const world = await protectionTower();
  world.esplora.indexesScripts = false;
  const [{ address }] = (await world.owner.get("fee-wallet")).wallets;
  await world.owner.post("wallets", { address, label: "Secret", cold: true });
  const { apiKey } = await world.owner.post("keys", { scopes: ["vaults:read"] });
  expect(JSON.stringify(await world.owner.get("protection"))).toContain("Secret");
  const hidden = await withKey(world, apiKey).get("protection");
  expect(hidden.verdict.state).toBe("warning");
  expect(JSON.stringify(hidden)).not.toMatch(/Secret|"wallet:/);
});

test("a phone's empty vault can be put away, and still rings", async () => {
  const { chain, owner, phone, protection, funded } = await protectionTower();
  const vault = await phone.watch(chain.newVault());
  await funded();
  expect((await protection()).verdict.state).toBe("failed");
  const { id } = (await owner.get("protection/vaults")).vaults.find(
    ({ mayBePutAway }) => mayBePutAway,
  );
  await owner.post(`vaults/${id}/put-away`);
  expect((await protection()).verdict.state).toBe("ok");
  chain.mine([vault.commitment, vault.trigger]);
  await phone.nextPush();
  expect((await protection()).verdict.headline).toBe("A vault is being opened");
});

test("a fee rate that cannot be renewed is not green, and is asked for again soon", async () => {
  const { esplora, rescuable, protection, pass } = await protectionTower();
  await rescuable();
  await protection();
  esplora.intercept = answering(/fee/, 500);
  await pass(11 * MINUTE);
  expect((await protection()).verdict.reasons).toEqual([expect.stringContaining("today's fees")]);
  esplora.intercept = undefined;
  await pass(MINUTE);
  expect((await protection()).verdict.state).toBe("ok");
});

test("a hot wallet is green only if a channel is told of its every spend", async () => {
  const { owner, until } = await protectionTower();
  await owner.post("wallets", { address: HOT.address });
  const verdict = async () => (await owner.get("protection")).verdict;
  await until(async () => (await verdict()).headline === "A wallet's spend might not be told");
  await owner.ok("PATCH", "webhooks/1", { events: ["vault.triggered", "wallet.*"] });
  expect((await verdict()).state).toBe("ok");
});

test("a tower that starts with its source down is not green by what it knew before", async () => {
  const world = await protectionTower();
  await world.funded();
  await world.protection();
  await world.stop();
  world.clock.advance(2 * DAY);
  world.esplora.intercept = answering(/./, 500);
  await world.start();
  expect((await world.owner.get("protection")).verdict.state).toBe("failed");
});

test("a rescue whose nLockTime has yet to come would not work", async () => {
  const { rescuable, protection } = await protectionTower();
  const locked = (file) =>
    altered(file, (transaction) => {
      transaction.locktime = 5000;
      // Belfry cannot verify another script's signatures, so only the lock time is at fault.
      transaction.ins[0].witness[3].fill(0xad, 34, 35);
    });
  await rescuable({ alter: locked });
  expect((await protection()).verdict).toMatchObject({
    state: "failed",
    reasons: [expect.stringContaining("nLockTime is 5000")],
  });
});
