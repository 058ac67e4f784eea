import { expect, test } from "vitest";
import { DAY } from "../../../src/lib/clock.ts";
import { invite, signUp } from "../../../testkit/api.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { protectionTower } from "../../../testkit/protection.ts";
import { Hook, Mailbox, Ntfy, Telegram } from "../../../testkit/services.ts";
import { answering, started } from "../../../testkit/stage.ts";

const timed = ({ checks }) =>
  checks.filter(({ took }) => took !== undefined).map(({ about }) => about);
const failures = ({ checks }) => checks.filter(({ state }) => state === "failed");

test("a drill goes through the index and every channel, and raises and sends nothing", async () => {
  const clock = new TestClock();
  const services = await Promise.all(
    [new Ntfy(clock), new Telegram(clock), new Mailbox()].map(started),
  );
  const world = await protectionTower(
    Object.assign({ clock }, ...services.map(({ config }) => config)),
  );
  const { owner, hook, chain, expo } = world;
  for (const { target } of services)
    await owner.post("webhooks", { url: target, events: ["vault.triggered"] });
  await world.phone.watch(await world.rescuable({ terms: { policy: "immediate" } }));
  const drill = await world.drill();
  expect(drill.status).toBe("passed");
  expect(timed(drill).sort()).toEqual([
    "channel:1",
    "channel:2",
    "channel:3",
    "channel:4",
    "tower",
  ]);
  for (const { messages } of [hook, ...services]) expect(messages.at(-1).text).toMatch(/^Drill: /);
  expect(hook.bodies.at(-1)).toMatchObject({ type: "protection.drill", simulation: true });
  await world.quiet();
  expect([(await owner.get("vault-alerts")).count, chain.mempool.size, expo.delivered]).toEqual([
    0,
    0,
    [],
  ]);
  expect((await world.protection()).verdict.state).toBe("ok");
});

test("its link is answered only by the button, and answers no real alert", async () => {
  const { chain, owner, hook, funded, drill, settle } = await protectionTower();
  chain.broadcast((await funded()).trigger);
  await settle();
  const { id } = await drill();
  const { link } = hook.messages.at(-1);
  expect(await (await fetch(link)).text()).toContain("This is a drill");
  expect((await owner.get(`drills/${id}`)).answeredAt).toBeNull();
  expect((await fetch(link.replace("/drill/", "/answer/"), { method: "POST" })).status).toBe(404);
  await fetch(link, { method: "POST" });
  expect((await owner.get(`drills/${id}`)).answeredBy).toBe("webhook 1");
  expect((await owner.get("vault-alerts?status=open")).count).toBe(1);
});

test("it warns for as long as nothing is watched", async () => {
  const { funded, drill } = await protectionTower();
  const aboutCoins = async () => (await drill()).checks.filter(({ about }) => about === "coins");
  expect(await aboutCoins()).toMatchObject([
    { state: "warning", reason: expect.stringContaining("Nothing is being watched") },
  ]);
  await funded();
  expect(await aboutCoins()).toEqual([]);
});

test("during a theft, it does not say that the coins are safe", async () => {
  const { chain, hook, funded, drill, settle } = await protectionTower();
  chain.broadcast((await funded()).trigger);
  await settle();
  expect((await drill()).status).toBe("failed");
  const { text, link } = hook.messages.at(-1);
  for (const words of [text, await (await fetch(link)).text()]) {
    expect(words).toContain("It does not say how your coins stand.");
    expect(words).not.toContain("Nothing has happened");
  }
});

test("a channel that refuses fails it, is not suspended, and never gets it late", async () => {
  const { owner, hook, funded, drill, pass } = await protectionTower();
  await funded();
  hook.intercept = (_, response) => response.writeHead(410).end();
  expect(failures(await drill())).toContainEqual(
    expect.objectContaining({ about: "channel:1", reason: expect.stringContaining("HTTP 410") }),
  );
  hook.intercept = undefined;
  await pass(DAY);
  expect(hook.types).not.toContain("protection.drill");
  expect(await owner.get("webhooks/1")).toMatchObject({ status: "active", lastError: "HTTP 410" });
});

test("it asks the sources afresh", async () => {
  const { chain, funded, drill, protection, settle } = await protectionTower();
  await funded();
  expect((await protection()).verdict.state).toBe("ok");
  chain.reorg({ depth: 1 });
  await settle();
  expect(failures(await drill())).toMatchObject([{ question: "there" }]);
});

test("it finds an index that has lost a vault, and that stands until the next drill", async () => {
  const { tower, funded, drill, protection } = await protectionTower();
  await funded();
  await tower.store.write(({ db }) => db.deleteFrom("key_index").execute());
  expect(failures(await drill())).toMatchObject([{ subject: "The index" }]);
  expect((await protection()).verdict.headline).toBe("A theft could go unseen");
});

test("phones get a push that is no vault's, and one that is gone fails the drill", async () => {
  const world = await protectionTower();
  const [vault, lost] = [await world.funded(), world.newPhone("lost")];
  await world.phone.watch(vault, { locale: "es-ES" });
  await lost.watch(vault);
  world.expo.ticketErrors.set(lost.pushToken, "DeviceNotRegistered");
  expect(failures(await world.drill({ phones: true }))).toMatchObject([{ subject: "Phone 2" }]);
  const [push, ...more] = world.phone.pushes;
  expect([push.title, push.data, more]).toEqual(["Simulacro: no es una alerta", { drill: 1 }, []]);
  expect(await world.phone.notifications()).toEqual([]);
  // The other phone has replaced it.
  expect((await world.drill({ phones: true })).status).toBe("passed");
  expect((await world.protection()).verdict.state).toBe("ok");
});

test("a workspace's drill reaches only its own channels, and takes an admin", async () => {
  const world = await protectionTower({ allowPrivateTargets: true });
  const [alice, hers] = [await signUp(world, "alice"), await started(new Hook())];
  expect(failures(await world.drill({}, alice))).toMatchObject([
    { reason: "There is no channel to send it to." },
  ]);
  await alice.post("webhooks", { url: hers.target, events: ["vault.triggered"] });
  expect(timed(await world.drill({}, alice))).toEqual(["channel:2"]);
  expect(world.hook.types).not.toContain("protection.drill");
  expect((await alice.call("POST", "drills", { phones: true })).status).toBe(403);
  const spender = await invite(world.owner, alice, "spender");
  expect((await spender.call("POST", "drills")).status).toBe(403);
  expect((await spender.call("GET", "drills/1")).status).toBe(404);
});

test("--drill-every repeats it, and a restart neither skips nor adds one", async () => {
  const world = await protectionTower();
  const drills = () => world.hook.types.filter((type) => type === "protection.drill").length;
  async function restart() {
    await world.stop();
    await world.start({ drillEvery: 7 * DAY });
  }
  await restart();
  await world.until(() => drills() === 1, 2000);
  await restart();
  await world.pass(6 * DAY);
  await world.idle();
  expect(drills()).toBe(1);
  await world.pass(DAY);
  await world.until(() => drills() === 2);
});

test("a source that does not answer fails it", async () => {
  const { esplora, funded, drill, protection } = await protectionTower();
  await funded();
  await protection();
  esplora.intercept = answering(/^\/tx/, 500);
  expect(failures(await drill())).toMatchObject([
    { question: "there", reason: expect.stringContaining("HTTP 500") },
  ]);
});

test("it looks a sharded vault up in the index too", async () => {
  const { tower, sharded, drill } = await protectionTower();
  await sharded();
  expect(timed(await drill())).toEqual(["tower", "channel:1"]);
  await tower.store.write(({ db }) => db.deleteFrom("key_index").execute());
  expect(failures(await drill())).toMatchObject([{ subject: "The index" }]);
});
