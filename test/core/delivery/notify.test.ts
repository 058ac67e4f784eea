import { expect, test } from "vitest";
import { parseTarget } from "../../../src/core/delivery/channels/index.ts";
import { DAY, HOUR, MINUTE } from "../../../src/lib/clock.ts";
import { claim, invite, signUp } from "../../../testkit/api.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { Hook, Ntfy } from "../../../testkit/services.ts";
import { answering, started } from "../../../testkit/stage.ts";
import { watching } from "../../../testkit/tower.ts";

const flagsFor = (...hooks) => ({ notify: hooks.map(({ target }) => parseTarget(target, {})) });

async function personalTower(options = {}) {
  const hook = await started(new Hook());
  return Object.assign(await watching({ ...flagsFor(hook), ...options }), { hook });
}

const answer = async (link) => (await fetch(link, { method: "POST" })).status;

test("channels are reminded on the phone's schedule, for a week", async () => {
  const { chain, phone, vault, hook, pass } = await personalTower();
  chain.broadcast(vault.trigger);
  for (const gap of [...Array(4).fill(6 * HOUR), ...Array(8).fill(DAY)]) await pass(gap);
  expect(hook.bodies.map(({ reminder }) => reminder)).toEqual(phone.pushes.map((_, n) => n));
  expect(hook.bodies).toHaveLength(10);
});

test("an answer by link does not quiet the phone, nor a later alert", async () => {
  const { chain, phone, vault, hook, until, pass, settle } = await personalTower();
  chain.broadcast(vault.trigger);
  const { link } = await until(() => hook.messages[0]);
  expect(await answer(link)).toBe(200);
  await pass(6 * HOUR);
  expect([phone.pushes.length, hook.messages.length]).toEqual([2, 1]);

  chain.evict(vault.trigger);
  chain.mineEmpty(3);
  await settle();
  chain.broadcast(vault.triggers[1]);
  await until(() => hook.messages[1]);
  expect(await answer(link)).toBe(409);
  await pass(6 * HOUR);
  expect(hook.bodies.map(({ reminder }) => reminder)).toEqual([0, 0, 1]);
});

test("a link that was altered answers nothing, and a page shows a name as text", async () => {
  const { chain, phone, hook, until, pass } = await personalTower();
  chain.broadcast((await phone.watch(chain.newVault(), { walletName: "<i>Mine" })).trigger);
  const { link } = await until(() => hook.messages[0]);
  expect(await (await fetch(link)).text()).toContain("&#60;i&#62;Mine");
  for (const wrong of [link.slice(0, -1), link.replace(/-\w+$/, ""), `${link}0`]) {
    expect(await answer(wrong)).toBe(404);
  }
  await pass(6 * HOUR);
  expect(hook.messages).toHaveLength(2);
});

test("a workspace and the tower's owner each answer only for themselves", async () => {
  const world = await personalTower({ openSignup: true, allowPrivateTargets: true });
  const { chain, hook, pass } = world;
  const [owner, alice] = [await claim(world), await signUp(world, "alice")];
  const hers = await started(new Hook());
  await alice.post("webhooks", { url: hers.target, events: ["vault.triggered"] });
  const [first, second] = [
    await alice.watch(chain.newVault()),
    await alice.watch(chain.newVault()),
  ];
  chain.mine([first.trigger, second.trigger]);
  await world.settle();

  await owner.post(`vaults/${first.id}/acknowledge`);
  await alice.post(`vaults/${second.id}/acknowledge`);
  await pass(6 * HOUR);
  const reminded = ({ bodies }) =>
    bodies.filter((one) => one.reminder).map(({ data }) => data.vaultId);
  expect([reminded(hers), reminded(hook)]).toEqual([[first.id], [second.id]]);
});

test("a receiver that hangs delays nobody else, and not its own alert behind its blocks", async () => {
  const world = await personalTower({ patience: 10 * MINUTE });
  const { chain, phone, vault, hook, until } = world;
  const owner = await claim(world);
  const stuck = await started(new Hook());
  for (let n = 0; n < 30; n++) await owner.post("webhooks", { url: stuck.target, events: ["*"] });
  stuck.fault = "hang";
  chain.mineEmpty(20);
  await until(() => stuck.tries === 30);

  chain.broadcast(vault.trigger);
  await until(() => hook.messages[0] && stuck.tries === 60);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test("an alert overtakes the routine events that wait for the same receiver", async () => {
  const world = await watching({ patience: 10 * MINUTE });
  const { chain, vault, until } = world;
  const hook = await started(new Hook());
  await (await claim(world)).post("webhooks", { url: hook.target, events: ["*"] });
  const gate = new EventTarget();
  hook.intercept = () =>
    hook.tries === 1 && new Promise((resolve) => gate.addEventListener("open", () => resolve()));
  chain.mineEmpty(20);
  await until(async () => (await world.status()).scannedHeight === chain.height && hook.tries);
  chain.broadcast(vault.trigger);
  await until(() => hook.types[0]);
  gate.dispatchEvent(new Event("open"));
  await until(() => hook.types.length === 21);
  expect(hook.types).toEqual(["vault.triggered", ...Array(20).fill("block.connected")]);
  const heights = hook.bodies.slice(1).map(({ data }) => data.height);
  expect(heights).toEqual(heights.toSorted((a, b) => a - b));
});

test("going blind for ten minutes, and seeing again, are told", async () => {
  const { esplora, clock, hook, until, polls } = await personalTower();
  esplora.intercept = answering(/./, 500);
  const since = clock.now();
  await until(() => hook.types[0], 5000);
  expect(clock.now() - since).toBeGreaterThan(10 * MINUTE);
  esplora.intercept = undefined;
  await until(() => hook.types[1], 1000);
  await polls();
  expect(hook.bodies).toMatchObject([
    {
      type: "tower.degraded",
      network: "regtest",
      data: { fault: "blind" },
      acknowledgeUrl: expect.stringMatching(/^http/),
    },
    { type: "tower.recovered", network: "regtest", data: { fault: "blind" } },
  ]);
});

test("a fault reminds until it is answered, and a later one rings afresh", async () => {
  const { esplora, hook, until, clock, idle } = await personalTower();
  const told = () => hook.bodies.filter(({ type }) => type === "tower.degraded");
  esplora.intercept = answering(/./, 500);
  await until(() => told()[0], 5000);
  // A leap of the clock would end the lease of a message whose delivery is not yet stored.
  await idle();
  clock.advance(6 * HOUR);
  const { reminder, acknowledgeUrl } = await until(() => told()[1]);
  expect(reminder).toBe(1);
  expect((await fetch(acknowledgeUrl, { method: "POST" })).status).toBe(200);
  await idle();
  clock.advance(6 * HOUR);
  const since = clock.now();
  await until(() => clock.now() > since + MINUTE, 2000);
  expect(told()).toHaveLength(2);

  esplora.intercept = undefined;
  await until(() => hook.types.includes("tower.recovered"), 1000);
  esplora.intercept = answering(/./, 500);
  expect((await until(() => told()[2], 5000)).reminder).toBe(0);
});

test("pushes that are stuck are a fault, which the other channels hear of", async () => {
  const { chain, expo, vault, hook, until } = await personalTower();
  expo.intercept = answering(/send/, 500);
  chain.broadcast(vault.trigger);
  await until(() => hook.types[1], 5000);
  expect(hook.bodies[1]).toMatchObject({ type: "tower.degraded", data: { fault: "delivery" } });
});

test("a --notify that replaces a dead one hears at once of what is ringing", async () => {
  const world = await personalTower();
  const { chain, vault, hook, until } = world;
  hook.fault = "refuse";
  chain.broadcast(vault.trigger);
  await until(() => hook.tries);
  await world.stop();
  const [mended, tries] = [await started(new Hook()), hook.tries];
  await world.start(flagsFor(mended));
  await world.pass(10 * MINUTE);
  expect(mended.bodies).toMatchObject([{ data: { txid: vault.trigger.txid } }]);
  expect(hook.tries).toBe(tries);
});

test("--notify hears of a database that has failed for a minute, and of its return", async () => {
  const { hideTable, hook, until, clock } = await personalTower();
  const failedAt = clock.now();
  const mend = await hideTable("outbox");
  expect(await until(() => hook.bodies[0])).toMatchObject({
    type: "tower.degraded",
    data: { fault: "database" },
  });
  expect(clock.now() - failedAt).toBeGreaterThanOrEqual(MINUTE);
  await mend();
  expect(await until(() => hook.bodies[1])).toMatchObject({ type: "tower.recovered" });
});

test("a stranger's burst of new vaults waits behind an older one", async () => {
  const { chain, vault, hook, newPhone, clock, settle } = await personalTower();
  clock.advance(HOUR);
  const bait = chain.newVault();
  const copies = Array.from({ length: 20 }, (_, n) => ({ ...bait, vaultId: `copy-${n}` }));
  await newPhone("stranger").register(copies);
  await settle();
  chain.mine([bait.trigger, vault.trigger]);
  await settle();
  expect([hook.bodies.length, hook.bodies[0].data.txid]).toEqual([21, vault.trigger.txid]);
});

test("routine events cannot use up the ntfy quota that the owner's alert needs", async () => {
  const clock = new TestClock();
  const ntfy = await started(new Ntfy(clock));
  const config = { ntfyUrl: new URL(ntfy.url) };
  const notify = [parseTarget("ntfy://owner", config)];
  const world = await watching({ clock, ...config, notify, openSignup: true });
  const alice = await signUp(world, "alice");
  for (const n of [1, 2, 3])
    await alice.post("webhooks", { url: `ntfy://blocks${n}`, events: ["*"] });
  world.chain.mineEmpty(20);
  await world.settle();
  expect(ntfy.messages.length).toBeLessThanOrEqual(52);
  expect((await alice.get("deliveries")).deliveries[0].error).toContain("kept for alerts");
  world.chain.broadcast(world.vault.trigger);
  expect(await world.until(() => ntfy.messages.find(({ link }) => link))).toBeDefined();
});

test("a channel that is added during an alert hears of it, and nobody else's delay is shown", async () => {
  const world = await personalTower({ openSignup: true, allowPrivateTargets: true });
  const [alice, late] = [await signUp(world, "alice"), await started(new Hook())];
  const hers = await alice.watch(world.chain.newVault());
  world.chain.mine([hers.trigger, world.vault.trigger]);
  await world.settle();
  expect((await alice.get("vault-alerts")).alerts).toMatchObject([{ deliveryDelay: null }]);
  await alice.post("webhooks", { url: late.target, events: ["vault.triggered"] });
  await world.settle();
  expect(late.bodies).toMatchObject([{ data: { txid: hers.trigger.txid } }]);

  await alice.ok("DELETE", `vaults/${hers.id}`);
  await world.until(() => world.hook.types.includes("vault.deleted"));
});

test("removing a member names the channels that they set up", async () => {
  const world = await watching({ openSignup: true, allowPrivateTargets: true });
  const [alice, bob] = [await signUp(world, "alice"), await signUp(world, "bob")];
  const { id } = await (await invite(alice, bob, "admin")).post("webhooks", {
    url: "http://127.0.0.1:9/",
    events: ["tower.*"],
  });
  await alice.ok("PATCH", `webhooks/${id}`, { description: "Bob's" });
  expect(await alice.ok("DELETE", `members/${bob.accountId}`)).toMatchObject({ webhookIds: [id] });
});
