// The tower's guard over sharded vaults, on the practice chain.
import { expect, test } from "vitest";
import { outpointNamed } from "../../../src/lib/bitcoin/transaction.ts";
import { DAY } from "../../../src/lib/clock.ts";
import { writeBurns } from "../../../src/lib/planner/index.ts";
import { signUp } from "../../../testkit/api.ts";
import { rescueTower } from "../../../testkit/rescue.ts";
import { practiceVault, withBadSignature } from "../../../testkit/sharded.ts";
import { HOT } from "../../../testkit/wallets.js";

async function guarding({ before = undefined, query = "", ...shape } = {}) {
  const world = await rescueTower();
  const { chain, owner, hook, until } = world;
  const made = await practiceVault(chain, shape);
  const expected = await before?.(made, chain);
  await world.settle();
  const { id } = await owner.post(`trees?name=Savings${query}`, made.file(expected));
  await world.settle();
  const read = () => owner.get(`trees/${id}`);
  const names = () =>
    [...chain.mempool.keys()].map((txid) => made.vault.tree.step(txid)?.name ?? "other").sort();
  return Object.assign(world, made, {
    id,
    read,
    names,
    holds: (...wanted) => until(() => wanted.every((name) => names().includes(name))),
    reaches: (status) => until(async () => (await read()).status === status),
    announce: (...txs) =>
      owner.post(`trees/${id}/announce`, { txids: txs.map(({ txid }) => txid) }),
    heard: (type) => hook.bodies.filter((body) => body.type === type),
    hears: (type, n = 0) => until(() => world.heard(type)[n]),
    alerts: async () => (await owner.get("vault-alerts")).alerts,
    /** The owner opens it, and the tower has seen that. */
    async open(name) {
      await world.announce(made.tx(name));
      chain.mine([made.tx(name)]);
      await world.settle();
    },
  });
}

test("an unannounced split rings, and is swept to cold before it is mined", async () => {
  const { chain, tx, holds, hears, reaches, read, alerts, owner } = await guarding();
  expect(await read()).toMatchObject({
    status: "armed",
    shards: 3,
    balances: { vault: "9999390", cold: "0" },
  });
  chain.broadcast(tx("vault-1/split"));
  expect((await hears("vault.triggered")).data).toMatchObject({
    name: "Savings",
    txid: tx("vault-1/split").txid,
  });
  expect((await hears("tree.alarmed")).data.step).toBe("vault-1/split");
  await holds("split-1/sweep");
  chain.mine();
  await reaches("secured");
  expect((await hears("tree.secured")).data).toMatchObject({
    cold: String(tx("split-1/sweep").outputs[1].sats),
    spent: "0",
  });
  expect(await alerts()).toMatchObject([{ open: true, spend: "confirmed" }]);
  expect((await owner.get("overview")).trees).toMatchObject({ pushing: 0, unanswered: 1 });
});

test("an unannounced release sends its shard and the re-vault to cold, and so does a thief's next", async () => {
  const { chain, tx, holds, reaches } = await guarding();
  chain.mine([tx("vault-1/release")]);
  await holds("release-1/shard-1/cold", "vault-2/cold");
  chain.mine([tx("vault-2/split")]);
  await holds("release-1/shard-1/cold", "split-2/sweep");
  chain.mine();
  await reaches("secured");
});

test("announced moves pass in silence, but every channel hears of the announcement", async () => {
  const { chain, open, announce, hotSpend, quiet, names, alerts, read, heard, pass } =
    await guarding();
  await open("vault-1/release");
  const payment = await hotSpend("release-1/shard-1", HOT.address);
  expect((await announce(payment)).announced).toEqual([
    { txid: payment.txid, step: null, until: null },
  ]);
  await pass(3 * DAY);
  chain.mine([payment]);
  await open("vault-2/split");
  await quiet();
  expect([names(), await alerts(), heard("tree.announced").length]).toEqual([[], [], 3]);
  const { status, balances, outline } = await read();
  expect([status, balances.vault, balances.spent]).toEqual([
    "armed",
    "0",
    String(payment.coins[0].sats),
  ]);
  expect(outline.filter(({ state }) => state === "live").map(({ title }) => title)).toEqual([
    "shard 2",
    "shard 3",
  ]);
});

test("a hot spend that nobody announced costs one shard, and the others go one by one", async () => {
  const { chain, open, hotSpend, holds, hears, reaches, alerts } = await guarding({ shards: 14 });
  await open("vault-1/split");
  const theft = await hotSpend("split-1/shard-1");
  chain.mine([theft]);
  expect((await hears("tree.alarmed")).data).toMatchObject({ txid: theft.txid, step: null });
  await holds(...Array.from({ length: 13 }, (_, n) => `split-1/shard-${n + 2}/cold`));
  chain.mine();
  await reaches("secured");
  expect((await hears("tree.secured")).data.spent).toBe(String(theft.coins[0].sats));
  expect(await alerts()).toMatchObject([{ txid: theft.txid }]);
});

test("a second theft rings though the first was answered", async () => {
  const { chain, owner, open, hotSpend, hears } = await guarding();
  await open("vault-1/split");
  chain.mine([await hotSpend("split-1/shard-1")]);
  await owner.post(`vault-alerts/${(await hears("vault.triggered")).data.alertId}/acknowledge`);
  const second = await hotSpend("split-1/shard-2");
  chain.mine([second]);
  expect((await hears("vault.triggered", 1)).data.txid).toBe(second.txid);
});

test.each([
  ["has run out", ({ pass }) => pass(DAY + 1)],
  ["was taken back", ({ owner, id }) => owner.ok("DELETE", `trees/${id}/announce`)],
  [
    "ran out after the opening had come and gone",
    async ({ chain, tx, until, read, pass }) => {
      chain.broadcast(tx("vault-1/split"));
      await until(async () => (await read()).balances.vault === "0");
      chain.evict(tx("vault-1/split"));
      await until(async () => (await read()).balances.vault !== "0");
      await pass(DAY + 1);
    },
  ],
])("an announcement that %s covers nothing", async (_, meanwhile) => {
  const world = await guarding();
  await world.announce(world.tx("vault-1/split"));
  await meanwhile(world);
  world.chain.broadcast(world.tx("vault-1/split"));
  await world.holds("split-1/sweep");
});

test("an opening that was mined in time stays the owner's, though the tower sees it days later", async () => {
  const { chain, clock, tx, announce, stop, start, settle, read } = await guarding();
  await announce(tx("vault-1/split"));
  await stop();
  chain.mine([tx("vault-1/split")]);
  chain.mineEmpty(20);
  clock.advance(2 * DAY);
  await start();
  await settle();
  expect(await read()).toMatchObject({
    status: "armed",
    balances: { vault: "0" },
    warnings: expect.arrayContaining([expect.stringContaining("2 shards are ripe")]),
  });
});

test("the owner's own push of one shard is paid for, and the others stay", async () => {
  const { chain, relay, tx, open, announce, fund, holds, quiet, names, read } = await guarding();
  await fund(200_000n);
  await open("vault-1/split");
  relay.estimate = 40;
  await announce(tx("split-1/shard-1/cold"));
  chain.broadcast(tx("split-1/shard-1/cold"));
  await holds("other");
  await quiet();
  expect(names()).toEqual(["other", "split-1/shard-1/cold"]);
  expect(await read()).toMatchObject({
    status: "armed",
    warnings: [expect.stringContaining("yet to confirm")],
  });
});

test("a vault that was never opened gets a child too", async () => {
  const { owner, id, relay, fund, holds } = await guarding();
  await fund(200_000n);
  Object.assign(relay, { estimate: 40, leastRate: 30 });
  await owner.post(`trees/${id}/push`, { confirm: true });
  await holds("vault-1/cold", "other");
});

test("an announcement covers its own transaction only, and comes too late once the tower is set off", async () => {
  const { chain, owner, id, tx, announce, holds } = await guarding();
  await announce(tx("vault-1/release"));
  chain.broadcast(tx("vault-1/split"));
  await holds("split-1/sweep");
  expect(
    await owner.call("POST", `trees/${id}/announce`, { txids: [tx("vault-1/split").txid] }),
  ).toMatchObject({ status: 409, body: { code: "ALREADY_SENT" } });
});

test("an opening that vanishes leaves the vault itself to be pushed", async () => {
  const { chain, tx, holds } = await guarding();
  chain.broadcast(tx("vault-1/split"));
  await holds("split-1/sweep");
  chain.evict(tx("vault-1/split"));
  await holds("vault-1/cold");
});

test("someone else's pushes to cold ring once, and set nothing off", async () => {
  const { chain, open, tx, quiet, alerts, read, names } = await guarding();
  await open("vault-1/split");
  chain.mine([tx("split-1/shard-1/cold"), tx("split-1/shard-2/cold")]);
  await quiet();
  expect([(await alerts()).length, (await read()).status, names()]).toEqual([1, "armed", []]);
});

test("a burn, or any spend by a key that was not deleted, sets it off", async () => {
  const { chain, open, tx, holds, hears } = await guarding({ burns: true });
  await open("vault-1/release");
  chain.mine([tx("vault-2/burn")]);
  await holds("release-1/shard-1/cold");
  expect((await hears("vault.triggered")).data.txid).toBe(tx("vault-2/burn").txid);
});

test("it catches up on a whole path, and carries on through a restart and a reorg", async () => {
  const { chain, tx, announce, hotSpend, stop, start, holds, reaches, hears } = await guarding();
  await announce(tx("vault-1/release"), tx("vault-2/split"));
  await stop();
  chain.mine([tx("vault-1/release"), tx("vault-2/split"), await hotSpend("split-2/shard-2")]);
  await start();
  const pushes = ["release-1/shard-1/cold", "split-2/shard-3/cold"];
  await holds(...pushes);
  await stop();
  chain.mempool.clear();
  await start();
  await holds(...pushes);
  chain.mine();
  await reaches("secured");
  chain.reorg({ depth: 1 });
  await hears("tree.reorged");
  await holds(...pushes);
});

test("armed late, it follows the owner's path down, and finds a theft at its end", async () => {
  const { holds, alerts } = await guarding({
    async before({ tx, hotSpend }, chain) {
      const own = [tx("vault-1/release"), tx("vault-2/split")];
      for (const one of [...own, await hotSpend("release-1/shard-1")]) chain.mine([one]);
      return own.map(({ txid }) => txid);
    },
  });
  await holds("split-2/sweep");
  expect(await alerts()).toHaveLength(1);
});

test("a sweep that no source takes gives way to single pushes", async () => {
  const { chain, owner, id, vault, open, holds, hears } = await guarding();
  await open("vault-1/split");
  // The block is rewritten in place, so that the tower never reads this spend.
  chain.tip.transactions.push(
    chain.spend(outpointNamed(vault.tree.coin("split-1/shard-1").outpoint)),
  );
  await owner.post(`trees/${id}/push`, { confirm: true });
  await holds("split-1/shard-2/cold", "split-1/shard-3/cold");
  expect((await hears("tree.endangered")).data.kind).toBe("refused");
});

test("in a spike the fee wallet's one coin pays for the shard that ripens first, and then the next", async () => {
  const world = await guarding({ query: "&budget=30000" });
  const { chain, relay, open, hotSpend, holds, names, read, hears, fund, quiet, reaches, owner } =
    world;
  await hears("tree.underfunded");
  await fund(80_000n);
  await world.until(async () => (await read()).warnings.length === 0);
  await open("vault-1/split");
  Object.assign(relay, { estimate: 40, leastRate: 30 });
  chain.mine([await hotSpend("split-1/shard-1")]);
  await holds("split-1/shard-2/cold");
  await quiet();
  expect(names()).toEqual(["other", "split-1/shard-2/cold"]);
  expect((await hears("tree.endangered")).data.kind).toBe("fees");
  const warnings = async () => (await owner.get("warnings")).warnings.map(({ type }) => type);
  expect(await warnings()).toContain("tree.endangered");
  chain.mine();
  await holds("split-1/shard-3/cold");
  chain.mine();
  await reaches("secured");
  expect(await warnings()).toEqual([]);
  const spent = 80_000 - Number((await owner.get("fee-wallet")).wallets[0].balance);
  expect(spent).toBeGreaterThan(2 * 30 * 250);
  expect(spent).toBeLessThanOrEqual(2 * 30_000);
});

test("a file is refused unless it holds exactly the valid pushes", async () => {
  const { chain, owner, file } = await guarding();
  const { vault, file: other } = await practiceVault(chain);
  const send = async (change) => {
    const json = JSON.parse(other());
    change(json);
    const { status, body } = await owner.call("POST", "trees", Buffer.from(JSON.stringify(json)));
    return `${status} ${body.error}`;
  };
  const [opening] = JSON.parse(writeBurns([vault.tree.step("vault-1/split")])).transactions;
  expect(await send(({ transactions }) => transactions.push(opening))).toMatch(
    /^400 There are 14 transactions, where 13 belong/,
  );
  expect(await send(({ transactions }) => transactions.pop())).toMatch(/^400 .* is missing/);
  expect(
    await send(({ transactions: [first] }) =>
      Object.assign(first, { hex: withBadSignature(first.hex) }),
    ),
  ).toMatch(/^400 .*bad signature/);
  expect(await send(({ terms }) => Object.assign(terms, { network: "signet" }))).toMatch(
    /^400 network: signet is off/,
  );
  expect(await send(({ terms }) => Object.assign(terms, { shards: 1e9 }))).toMatch(
    /^400 A vault has 1 to 200/,
  );
  expect((await owner.call("POST", "trees", Buffer.from("{"))).body.error).toMatch(/not JSON/);
  expect((await owner.call("POST", "trees", file())).body.code).toBe("ALREADY_ARMED");
  expect((await owner.get("trees")).count).toBe(1);
});

test("another workspace's announcement, or its disarming, silences nothing of ours", async () => {
  const world = await guarding();
  const { chain, tx, file, holds } = world;
  const thief = await signUp(world, "thief");
  const { id } = await thief.post("trees", file([tx("vault-1/split").txid]));
  chain.broadcast(tx("vault-1/split"));
  await thief.ok("DELETE", `trees/${id}`);
  await holds("split-1/sweep");
});

test("disarming is announced and audited, leaves only its alert behind, and is the only way to drop its vault", async () => {
  const { chain, owner, id, tx, read, holds, hears, tower, clock, until } = await guarding();
  expect((await owner.ok("PATCH", `trees/${id}`, { budget: 5000 })).budget).toBe("5000");
  chain.broadcast(tx("vault-1/split"));
  await holds("split-1/sweep");
  expect((await owner.call("DELETE", `vaults/${(await read()).vaultId}`)).body.error).toMatch(
    /^Tree \d+ depends/,
  );
  await owner.ok("DELETE", `trees/${id}`);
  await hears("tree.disarmed");
  const actions = (await owner.get("audit-log")).entries.map(({ action }) => action);
  expect(actions.slice(0, 3)).toEqual(["tree.disarmed", "tree.changed", "tree.armed"]);
  const rowsOf = (table) => tower.store.db.selectFrom(table).selectAll().execute();
  for (const table of ["tree_steps", "tree_moves", "tree_pushes"]) {
    expect(await rowsOf(table), table).toEqual([]);
  }
  const open = async () => (await owner.get("vault-alerts?status=open")).alerts;
  expect(await open()).toMatchObject([{ txid: tx("vault-1/split").txid }]);
  chain.mine();
  await until(async () => (await open())[0].spend === "confirmed");

  clock.advance(91 * DAY);
  await until(async () => (await rowsOf("watches")).length === 0);
  for (const table of ["key_index", "alerts"]) expect(await rowsOf(table), table).toEqual([]);
});
