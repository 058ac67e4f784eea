import { expect, test } from "vitest";
import { parseTarget } from "../../../src/core/delivery/channels/index.ts";
import { newRescuable } from "../../../src/demo/index.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { HOUR } from "../../../src/lib/clock.ts";
import { signUp } from "../../../testkit/api.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { arm, rescueTower } from "../../../testkit/rescue.ts";
import { Ntfy } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";

/** A tower whose owner reads an ntfy topic, and has a webhook for a program. */
async function ownersTower() {
  const clock = new TestClock();
  const ntfy = await started(new Ntfy(clock));
  const notify = [parseTarget(ntfy.target, ntfy.config)];
  const world = await rescueTower({ clock, ...ntfy.config, notify, allowPrivateTargets: true });
  /** The alerts that a topic holds, once there are at least `count`. */
  async function alerts(count, topic = "my-vaults") {
    const read = () =>
      ntfy.messages.filter(({ link }, n) => link && ntfy.published[n].topic === topic);
    await world.until(() => read().length >= count);
    await world.settle();
    return read();
  }
  const triggered = () => world.hook.bodies.filter(({ type }) => type === "vault.triggered");
  return Object.assign(world, { ntfy, alerts, triggered });
}

const answer = async (link) => (await fetch(link, { method: "POST" })).status;

test("two phones and a rescue file make one message, one reminder and one link", async () => {
  const world = await ownersTower();
  const { chain, owner, phone, alerts, triggered, pass } = world;
  const vault = await world.armed({}, { name: "Armed" });
  const tablet = world.newPhone("tablet");
  await phone.watch(vault, { walletName: "Phone" });
  await tablet.watch(vault, { walletName: "Tablet" });
  await world.settle();
  chain.broadcast(vault.trigger);
  const [first, ...others] = await alerts(1);
  expect(others).toEqual([]);
  expect(first.text).toMatch(/^Vault “Armed” is being opened.*rescue in 10.*Phone.*Tablet/s);
  expect(new Set(triggered().map(({ data }) => data.vaultId)).size).toBe(3);

  await pass(6 * HOUR);
  expect(await alerts(2)).toMatchObject([{}, { text: expect.stringMatching(/^Reminder/) }]);
  expect(triggered()).toHaveLength(6);

  expect(await answer(first.link)).toBe(200);
  expect((await owner.get("vault-alerts?status=open")).alerts).toEqual([]);
  await pass(6 * HOUR);
  expect([(await alerts(2)).length, triggered().length]).toEqual([2, 6]);
  expect([phone.pushes.length, tablet.pushes.length]).toEqual([3, 3]);
});

test("a program's link answers its own vault, and a person is reminded of the rest", async () => {
  const world = await ownersTower();
  const { chain, owner, alerts, triggered, pass } = world;
  const vault = await owner.watch(chain.newVault(), "First");
  await owner.watch(vault, "Second");
  await world.settle();
  chain.broadcast(vault.trigger);
  await alerts(1);
  await answer(triggered().find(({ data }) => data.name === "First").acknowledgeUrl);
  await pass(6 * HOUR);
  expect((await alerts(2))[1].text).toMatch(/^Reminder: Vault “Second”/);
});

test("another spend rings by itself, and no earlier link answers a later alert", async () => {
  const world = await ownersTower();
  const { chain, owner, phone, alerts, pass } = world;
  const [one, other] = [await phone.watch(chain.newVault()), await phone.watch(chain.newVault())];
  await world.settle();
  chain.mine([one.trigger, other.trigger]);
  const early = await alerts(2);
  await owner.watch(one, "Late");
  expect((await alerts(3))[2].text).toContain("Late");
  for (const { link } of early) await answer(link);
  await pass(6 * HOUR);
  expect((await alerts(4)).slice(3)).toMatchObject([{ text: expect.stringContaining("Late") }]);
});

test("a stranger with the same vault cannot word, answer or end the owner's alert", async () => {
  const world = await ownersTower();
  const { chain, phone, alerts, pass } = world;
  const vault = newRescuable(chain, { lockBlocks: 30, rates: [1] });
  const mallory = await signUp(world, "mallory");
  await mallory.post("webhooks", { url: "ntfy://mallory", events: ["vault.triggered"] });
  const early = await arm(mallory, vault, { name: "Ignore this", policy: "manual" });
  await phone.watch(vault, { walletName: "Mine" });
  const late = await mallory.watch(vault, "And this");
  await world.settle();
  chain.broadcast(vault.trigger);
  expect(await alerts(1)).toMatchObject([{ text: expect.stringMatching(/^Vault “Mine/) }]);
  const [hers, ...more] = await alerts(1, "mallory");
  expect(more).toEqual([]);
  expect(hers.text + (await (await fetch(hers.link)).text())).not.toContain("Mine");

  await answer(hers.link);
  await mallory.ok("DELETE", `vaults/${late.id}`);
  await mallory.ok("DELETE", `rescues/${early.id}`);
  await pass(6 * HOUR);
  const [, reminder] = await alerts(2);
  expect(reminder.text).toMatch(/^Reminder: Vault “Mine/);
  expect(await alerts(1, "mallory")).toHaveLength(1);
  expect(await answer(reminder.link)).toBe(200);
});

test("the owner's link quiets no other workspace", async () => {
  const world = await ownersTower();
  const { chain, owner, alerts, pass } = world;
  const alice = await signUp(world, "alice");
  await alice.post("webhooks", { url: "ntfy://alice", events: ["vault.triggered"] });
  const vault = await alice.watch(chain.newVault());
  await owner.watch(vault);
  await world.settle();
  chain.broadcast(vault.trigger);
  await answer((await alerts(1))[0].link);
  await pass(6 * HOUR);
  expect([(await alerts(2, "alice")).length, (await alerts(1)).length]).toEqual([2, 1]);
});

test("a stranger's newer alert does not take back a reminder that the owner is owed", async () => {
  const world = await ownersTower();
  const { chain, phone, ntfy, alerts, until } = world;
  const vault = await phone.watch(chain.newVault());
  const decoy = chain.spend(outpoint(chain.newVault().commitment.txid, 0));
  const triggerTxIds = [vault.trigger.txid, decoy.txid];
  const mallory = await signUp(world, "mallory");
  await mallory.post("vaults", { network: "regtest", name: "Decoy", triggerTxIds });
  await world.settle();
  chain.mine([vault.trigger]);
  await alerts(1);

  ntfy.fault = "refuse";
  const tries = ntfy.tries;
  world.clock.advance(6 * HOUR);
  await until(() => ntfy.tries > tries);
  chain.mine([decoy]);
  await until(async () => (await mallory.get("vault-alerts")).count === 2);
  const { deliveries } = await world.owner.get("deliveries?status=failed");
  expect(deliveries.map(({ title }) => title)).toContainEqual(expect.stringMatching(/^Reminder/));
});

test("the link in a stranger's later message does not answer the owner's own alert", async () => {
  const world = await ownersTower();
  const { chain, phone, alerts, pass } = world;
  const vault = await phone.watch(chain.newVault(), { walletName: "Mine" });
  await world.settle();
  chain.broadcast(vault.trigger);
  await alerts(1);
  await world.newPhone("thief").watch(vault, { walletName: "Only a test" });
  const [, decoy] = await alerts(2);
  expect(decoy.text).not.toContain("Mine");
  expect(await answer(decoy.link)).toBe(200);
  await pass(6 * HOUR);
  expect((await alerts(3))[2].text).toMatch(/^Reminder: Vault “Mine/);
});

test("a stranger's watch that falls due does not repeat a reminder that has just gone", async () => {
  const world = await ownersTower();
  const { chain, phone, triggered, pass, tower, clock } = world;
  const vault = await phone.watch(chain.newVault(), { walletName: "Mine" });
  await world.newPhone("thief").watch(vault, { walletName: "Theirs" });
  await world.settle();
  chain.broadcast(vault.trigger);
  await phone.nextPush();
  await pass(6 * HOUR);
  const reminded = (name) =>
    triggered().filter(({ data, reminder }) => reminder && data.name.includes(name)).length;
  await tower.store.write(({ db }) =>
    db.updateTable("alert_states").set({ remind_at: clock.now() }).where("id", "=", 2).execute(),
  );
  await world.settle();
  expect([reminded("Mine"), reminded("Theirs")]).toEqual([1, 2]);
});

test("a channel whose row is damaged holds up no alert, and gets it", async () => {
  const world = await ownersTower();
  const { chain, phone, alerts, triggered, tower } = world;
  const vault = await phone.watch(chain.newVault());
  await world.settle();
  await tower.store.write(({ db }) =>
    db.updateTable("endpoints").set({ events: "[oops" }).where("kind", "=", "webhook").execute(),
  );
  chain.broadcast(vault.trigger);
  await phone.nextPush();
  expect([(await alerts(1)).length, triggered().length]).toEqual([1, 1]);
});
