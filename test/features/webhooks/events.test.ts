import { expect, test } from "vitest";
import { DAY } from "../../../src/lib/clock.ts";
import { claim, signUp, withKey } from "../../../testkit/api.ts";
import { startTower } from "../../../testkit/tower.ts";

async function ownedTower() {
  const world = await startTower({ openSignup: true });
  return Object.assign(world, { owner: await claim(world) });
}

const idsOf = (events) => events.map(({ id }) => id);

test("a spend's whole story is told in order, and only to its own workspace", async () => {
  const world = await ownedTower();
  const { chain, settle } = world;
  const [alice, bob] = [await signUp(world, "alice"), await signUp(world, "bob")];
  const vault = await alice.watch(chain.newVault());
  const { cursor } = await alice.get("events");
  for (const step of [
    () => {},
    () => chain.broadcast(vault.trigger),
    () => chain.broadcast(vault.triggers[1]),
    () => chain.mine(),
    () => chain.reorg({ depth: 1 }),
  ]) {
    step();
    await settle();
  }
  const told = async (client, types = "vault.*") =>
    (await client.get(`events?after=${cursor}&types=${types}`)).events.map(
      ({ type }) => type.split(".")[1],
    );
  await world.until(async () => (await told(alice)).includes("dropped"));
  chain.broadcast(vault.triggers[1]);
  await settle();
  await alice.post(`vaults/${vault.id}/acknowledge`);

  const story = "triggered replaced confirmed reorged dropped returned acknowledged".split(" ");
  expect(await told(alice)).toEqual(story);
  expect(await told(bob, "*")).toEqual(["connected", "disconnected", "connected", "connected"]);
  const [{ timeline }] = (await alice.get("vault-alerts")).alerts;
  expect(timeline.map(({ type }) => type)).toEqual(story.map((step) => `vault.${step}`));
  expect(timeline[2].data).toMatchObject({ vaultId: vault.id, blockHeight: 11, confirmations: 1 });
});

test("pages and a stream that keeps breaking skip nothing while many write at once", async () => {
  const { chain, owner, until, settle } = await ownedTower();
  const writer = async () => {
    for (let n = 0; n < 15; n++) {
      chain.mine([(await owner.watch(chain.newVault({ triggers: 1 }))).trigger]);
    }
  };
  const writing = Promise.all(Array.from({ length: 6 }, writer));
  const [paged, streamed] = [[], []];
  const isWhole = (events) => events.filter(({ type }) => type === "vault.confirmed").length === 90;
  const paging = until(async () => {
    paged.push(...(await owner.get(`events?limit=7&after=${paged.at(-1)?.id ?? 0}`)).events);
    return isWhole(paged);
  });
  while (!isWhole(streamed)) {
    const resumed = { accept: "text/event-stream", "last-event-id": `${streamed.at(-1)?.id ?? 0}` };
    const stream = await owner.with(resumed).stream("events");
    await until(() => stream.events.length > 0);
    stream.close();
    streamed.push(...stream.events.slice(0, 25));
  }
  await Promise.all([writing, paging]);
  await settle();
  const { events } = await owner.get("events?limit=1000");
  expect(idsOf(paged)).toEqual(idsOf(events).slice(0, paged.length));
  expect(streamed.map(({ data }) => data)).toEqual(events.slice(0, streamed.length));
});

test("a stream starts from now, and ends when its key is revoked", async () => {
  const world = await ownedTower();
  const { chain, owner, until } = world;
  await owner.watch(chain.newVault());
  const stream = await withKey(world, owner.apiKey).stream("events/stream");
  const { hash } = chain.mine();
  expect(await until(() => stream.events[0])).toMatchObject({
    type: "block.connected",
    data: { data: { hash, height: chain.height } },
  });
  await owner.ok("DELETE", `keys/${owner.key.id}`);
  await world.settle();
  chain.mine();
  await until(() => stream.ended);
  expect(stream.events).toHaveLength(1);
});

test("a cursor from which events would be skipped is refused", async () => {
  const world = await ownedTower();
  const { chain, pass, until } = world;
  const client = withKey(world, world.owner.apiKey);
  await client.watch(chain.newVault());
  const { cursor } = await client.get("events");
  const status = async (after) => (await client.call("GET", `events?after=${after}`)).status;
  expect([await status(cursor), await status(cursor + 1), await status("x")]).toEqual([
    200, 410, 400,
  ]);
  chain.mine();
  await pass(91 * DAY);
  await until(async () => (await status(cursor)) === 410);
  expect([await status(cursor + 1), await status(0)]).toEqual([200, 200]);
});
