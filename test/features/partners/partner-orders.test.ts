// A partner has to do what its owner's page says it will, however the two towers' views differ.
import { expect, test } from "vitest";
import { SECOND } from "../../../src/lib/clock.ts";
import { partnerTowers } from "../../../testkit/partners.ts";

const press = (link) => fetch(link, { method: "POST" });
const takeBack = ({ link }) => press(link.replace("/stand-down/", "/resume/"));
const isSent = (chain, { rescues }) => rescues.some(({ txid }) => chain.mempool.has(txid));
const statusAt = async ({ owner }) => (await owner.get("rescues")).rescues[0]?.status;

/** Empties the mempool that one tower's source shows. What it returns fills it again. */
function hideMempool({ esplora }) {
  const { chain } = esplora;
  const find = (txid) => (chain.mempool.has(txid) ? undefined : chain.find(txid));
  const hidden = { mempool: new Map(), find };
  esplora.chain = new Proxy(chain, {
    get: (_, key) => hidden[key] ?? chain[key]?.bind?.(chain) ?? chain[key],
  });
  return () => {
    esplora.chain = chain;
  };
}

const losesTrigger = ({ until, tower }) =>
  until(() =>
    tower.store.db
      .selectFrom("alerts")
      .select("id")
      .where("spend", "=", "missing")
      .executeTakeFirst(),
  );

test("a stand-down holds at a partner whose mempool lacks the trigger", async () => {
  const { chain, home, friend, shared, until, confirmed } = await partnerTowers();
  const vault = await shared({}, { waitBlocks: 1 });
  const show = hideMempool(friend);
  chain.broadcast(vault.trigger);
  await vault.reaches("waiting");
  await until(async () => (await statusAt(friend)) === "dormant", 5 * SECOND);
  await home.owner.post(`rescues/${vault.id}/stand-down`);
  await confirmed(vault);
  await home.stop();
  show();
  for (const block of [[vault.trigger], [], []]) chain.mine(block);
  await friend.quiet();
  expect([await statusAt(friend), isSent(chain, vault)]).toEqual(["stood-down", false]);
});

test("a trigger that leaves only the owner's mempool takes no stand-down back", async () => {
  const { chain, home, friend, shared, theirs, confirmed } = await partnerTowers();
  const vault = await shared({}, { policy: "immediate" });
  await home.owner.post(`rescues/${vault.id}/stand-down`);
  await confirmed(vault);
  chain.broadcast(vault.trigger);
  await Promise.all([theirs("stood-down"), vault.reaches("stood-down")]);
  hideMempool(home);
  await losesTrigger(home);
  await confirmed(vault);
  await friend.quiet();
  expect([await statusAt(friend), isSent(chain, vault)]).toEqual(["stood-down", false]);
});

test.each(["tower", "link"])(
  "a stand-down by the %s, made while the trigger is gone, covers its return and no later opening",
  async (by) => {
    const { chain, home, friend, shared, theirs, confirmed, until } = await partnerTowers();
    const vault = await shared({}, { waitBlocks: 1 });
    chain.broadcast(vault.trigger);
    await Promise.all([theirs("waiting"), vault.reaches("waiting")]);
    chain.mempool.clear();
    await Promise.all([theirs("dormant"), vault.reaches("dormant")]);
    if (by === "tower") await home.owner.post(`rescues/${vault.id}/stand-down`);
    await confirmed(vault);
    if (by === "link") await Promise.all([home.stop(), press(vault.link)]);
    chain.broadcast(vault.trigger);
    await theirs("stood-down");
    if (by === "tower") {
      await vault.reaches("stood-down");
      expect((await vault.read()).standDownUntil).toBeNull();
      await home.stop();
    }
    const held = friend.tower.store.db.selectFrom("held_copies").select("stood_until");
    await until(async () => (await held.executeTakeFirst()).stood_until === null);
    chain.mempool.clear();
    await losesTrigger(friend);
    await friend.quiet();
    chain.mine([vault.triggers[1]]);
    await theirs("racing");
  },
);

test("a tower that is restored from before a stand-down gives its own orders again", async () => {
  const { chain, home, friend, shared, confirmed, theirs, until } = await partnerTowers();
  const vault = await shared({}, { policy: "immediate" });
  const { store } = home.tower;
  const placement = await store.db.selectFrom("copy_placements").selectAll().executeTakeFirst();
  await home.owner.post(`rescues/${vault.id}/stand-down`, { hours: 168 });
  await confirmed(vault);
  const held = friend.tower.store.db.selectFrom("held_copies").select("version");
  const { version } = await held.executeTakeFirst();
  await store.write(async ({ db }) => {
    await db.updateTable("copy_placements").set(placement).execute();
    await db.updateTable("rescues").set({ expected_until: null }).execute();
  });
  await until(async () => (await held.executeTakeFirst()).version > version);
  await confirmed(vault);
  await home.stop();
  chain.broadcast(vault.trigger);
  await theirs("racing");
});

test.each(["before", "during"])(
  "the link takes back a dead tower's stand-down %s the opening",
  async (when) => {
    const { chain, home, shared, confirmed, theirs } = await partnerTowers();
    const vault = await shared({}, { policy: "immediate" });
    await home.owner.post(`rescues/${vault.id}/stand-down`);
    await confirmed(vault);
    await home.stop();
    expect(await (await fetch(vault.link)).text()).toContain("Take a stand-down back");
    if (when === "before") await takeBack(vault);
    chain.broadcast(vault.trigger);
    if (when === "during") {
      await theirs("stood-down");
      await takeBack(vault);
    }
    await theirs("racing");
  },
);

test("a tower that is up repeats a stand-down that the link took back", async () => {
  const { chain, home, friend, shared, confirmed, theirs, until } = await partnerTowers();
  const vault = await shared({}, { policy: "immediate" });
  await home.owner.post(`rescues/${vault.id}/stand-down`);
  await confirmed(vault);
  await takeBack(vault);
  const held = friend.tower.store.db.selectFrom("held_copies").select("orders_state");
  await until(async () => (await held.executeTakeFirst()).orders_state === "fresh");
  chain.broadcast(vault.trigger);
  await theirs("stood-down");
});

test("a stand-down that reaches a partner after it has sent the rescue is not shown as confirmed", async () => {
  const { chain, home, shared, copyOf, theirs, until } = await partnerTowers();
  const vault = await shared({}, { policy: "immediate" });
  hideMempool(home);
  chain.broadcast(vault.trigger);
  await theirs("racing");
  await home.owner.post(`rescues/${vault.id}/stand-down`);
  const copy = await until(async () => {
    const seen = await copyOf(vault);
    return seen.state !== "changing" && seen;
  });
  expect(copy).toMatchObject({ state: "late", summary: expect.stringContaining("too late") });
});

test("a partner that may still hold a copy stays on the rescue's page", async () => {
  const { home, friend, shared, copyOf } = await partnerTowers();
  const [unshared, doubted] = [await shared(), await shared()];
  await friend.stop();
  await home.tower.store.write(({ db }) =>
    db.updateTable("copy_placements").set({ confirmed: null }).execute(),
  );
  expect((await home.owner.call("DELETE", `rescues/${unshared.id}/partners`)).body).toMatchObject({
    shared: false,
    copies: [{ state: "dropping" }],
  });
  await home.owner.post(`rescues/${doubted.id}/stand-down`);
  expect((await copyOf(doubted)).summary).toContain("may still sweep your withdrawal");
});

test("a partner's alerts ring its owner, and not the operator of the tower that holds the copy", async () => {
  const { chain, home, friend, shared, theirs, told } = await partnerTowers();
  const vault = await shared({}, { policy: "immediate" });
  await home.stop();
  chain.broadcast(vault.trigger);
  await Promise.all([theirs("racing"), told("vault.triggered"), told("rescue.broadcast")]);
  await friend.quiet();
  const types = friend.hook.bodies.map(({ type }) => type);
  expect(types).toContain("partner.paired");
  expect(types.filter((type) => /^(vault|rescue)\./.test(type))).toEqual([]);
});
