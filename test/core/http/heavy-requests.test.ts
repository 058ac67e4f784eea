// What one account can make the tower do. How long that holds up others is in the benchmark.
import { gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { OF_THE_TOWER } from "../../../src/core/delivery/event.ts";
import { recordEvents } from "../../../src/core/delivery/events.ts";
import { newRescuable } from "../../../src/demo/index.ts";
import { HOUR } from "../../../src/lib/clock.ts";
import { FairQueue } from "../../../src/lib/fair-queue.ts";
import { createVault, writeGuardFile } from "../../../src/lib/planner/index.ts";
import { claim, signUp } from "../../../testkit/api.ts";
import { startTower } from "../../../testkit/tower.ts";
import { COLD, optionsOf, wallet } from "../../../testkit/wallets.js";

const MB = 2 ** 20;

async function openTower() {
  const world = await startTower({ openSignup: true });
  const owner = await claim(world);
  return Object.assign(world, { owner, stranger: await signUp(world, "stranger") });
}

const objects = (bytes) => `[${"{},".repeat(bytes / 3)}{}]`;

test("a file or a request that holds too much is refused by that, before it is built", async () => {
  const { stranger, url } = await openTower();
  for (const [route, body, cause] of [
    ["rescues", gzipSync(objects(15 * MB)), "holds more values"],
    ["rescues", gzipSync("[".repeat(15 * MB)), "is nested more deeply"],
    ["rescues", gzipSync(`"${"a".repeat(15 * MB)}"`), "holds a longer value"],
    [
      "rescues",
      gzipSync(`[${`"${"a".repeat(999)}",`.repeat(17_000)}0]`),
      "over 16 MB when unzipped",
    ],
    ["trees", objects(39 * MB), "holds more values"],
    ["trees", `[${`"${"a".repeat(999)}",`.repeat(39_000)}0]`, "holds more beside its transactions"],
    ["wallets/import", `address\n${"x\n".repeat(1_000_000)}`, "more than 20000 rows"],
    ["wallets/import", `address\n${"\n".repeat(1_000_000)}x`, "more than 20000 rows"],
    ["wallets/import", `address\n${"x\n".repeat(20_001)}`, "more than 20000 rows"],
    ["wallets/import", "tr(x)\n".repeat(300_000), "more than 20000 rows"],
    ["wallets/import", `address\n${"x".repeat(15 * MB)}`, "larger than the limit of 2 MB"],
    ["wallets/import", `{"name":"${"x".repeat(17 * MB)}"}`, "larger than the limit of 16 MB"],
    ["wallets/import", `tr${"(".repeat(2_000_000)}`, "line 1 has more than"],
  ]) {
    expect(await stranger.call("POST", route, Buffer.from(body)), cause).toMatchObject({
      status: 413,
      body: { error: expect.stringContaining(cause) },
    });
  }
  const tree = Buffer.from(`{"transactions":${objects(39 * MB)}}`);
  expect((await stranger.call("POST", "trees", tree)).body.error).toContain(
    "at transactions.0.name",
  );
  for (const path of ["regtest/watchtower/register", "api/auth/login"]) {
    const headers = { "content-type": "application/json" };
    const reply = await fetch(`${url}/${path}`, { method: "POST", headers, body: objects(MB) });
    expect([reply.status, (await reply.json()).error]).toEqual([
      413,
      expect.stringContaining("more values"),
    ]);
  }
});

test("a million empty rows at the end of a spreadsheet are no fault", async () => {
  const { stranger } = await openTower();
  const file = Buffer.from(`address,label\n${COLD.address},Savings\n${",\n".repeat(1_000_000)}`);
  expect(await stranger.post("wallets/import", file)).toEqual({
    added: 1,
    existing: 0,
    errors: [],
  });
});

test("a file without a stated length is read in any pieces, and cut off at the limit", async () => {
  const { owner, url, chain } = await openTower();
  async function send(route, pieces) {
    const body = ReadableStream.from(pieces);
    return (
      await fetch(`${url}/api/${route}`, {
        method: "POST",
        headers: owner.headers,
        body,
        duplex: "half",
      })
    ).status;
  }
  const { file } = newRescuable(chain, { rates: [1] });
  expect(await send("rescues", [file.subarray(0, 1), file.subarray(1)])).toBe(201);
  expect(await send("wallets/import", Array(3).fill(Buffer.alloc(MB, "\n")))).toBe(413);
});

test("wallets that are added at once get the plan's room and no more", async () => {
  const { stranger } = await openTower();
  const add = (n) => stranger.call("POST", "wallets", { address: wallet(`key ${n}`).descriptor });
  const replies = await Promise.all(Array.from({ length: 40 }, (_, n) => add(n)));
  expect(replies.map(({ status }) => status).sort()).toEqual([
    201,
    201,
    201,
    ...Array(37).fill(402),
  ]);
});

test("owners take turns, one piece each, and nobody may queue without end", async () => {
  const queue = new FairQueue(1);
  const order = [];
  const run = (owner) => queue.run(owner, async () => void order.push(owner));
  const flood = Array.from({ length: 101 }, () => run("flood"));
  const [refused, ...others] = [run("flood"), run("a"), run("b"), run("a")];
  await expect(refused).rejects.toThrow("Too many of your requests");
  await Promise.all([...flood, ...others]);
  expect(order.slice(0, 6)).toEqual(["flood", "a", "b", "flood", "a", "flood"]);
});

test("a registration that is stored in parts watches every vault", async () => {
  const { chain, phone } = await startTower();
  const vaults = Array.from({ length: 150 }, () => chain.newVault({ triggers: 60 }));
  expect((await phone.register(vaults)).status).toBe(200);
  chain.mine([0, 75, 149].map((n) => vaults[n].triggers[59]));
  for (let n = 0; n < 3; n++) await phone.nextPush();
  expect(new Set(phone.pushes.map(({ data }) => data.vaultId)).size).toBe(3);
});

test("a tree that is deleted, or left half stored by a crash, shows nowhere and leaves nothing", async () => {
  const world = await openTower();
  const { owner, tower, clock, until } = world;
  const file = Buffer.from(writeGuardFile((await createVault(optionsOf())).vault));
  async function rows() {
    const tables = ["trees", "tree_steps", "key_sets", "key_index", "watches"];
    const all = await Promise.all(
      tables.map((name) => tower.store.db.selectFrom(name).selectAll().execute()),
    );
    return all.flat().length;
  }
  await owner.ok("DELETE", `trees/${(await owner.post("trees", file)).id}`);
  expect(await rows()).toBe(0);

  const { write } = tower.store;
  tower.store.write = (work) =>
    write(async (tx) => {
      const result = await work(tx);
      if (await tx.db.selectFrom("vaults").selectAll().executeTakeFirst())
        throw new Error("power cut");
      return result;
    });
  expect((await owner.call("POST", "trees", file)).status).toBe(503);
  tower.store.write = write;
  expect(await rows()).toBeGreaterThan(20);
  expect((await owner.get("trees")).trees).toEqual([]);
  await owner.ok("DELETE", `trees/${(await owner.post("trees", file)).id}`);
  clock.advance(2 * HOUR);
  await until(async () => (await rows()) === 0, HOUR / 10);
});

test("a workspace pages through its own and the public events, and nobody else's", async () => {
  const { tower, stranger, owner } = await openTower();
  const { cursor: start } = await stranger.get("events?limit=1000");
  const kinds = [
    { type: "vault.created", workspaceId: stranger.workspaceId },
    { type: "vault.created", workspaceId: owner.workspaceId },
    { type: "block.connected", workspaceId: null },
    { type: "vault.deleted", workspaceId: stranger.workspaceId },
  ];
  const blank = { ...OF_THE_TOWER, at: Date.UTC(2030, 0, 1), network: null, body: "", data: {} };
  const events = Array.from({ length: 40 }, (_, n) => ({
    ...blank,
    ...kinds[n % 4],
    title: `${n}`,
  }));
  await tower.store.write((tx) => recordEvents(tx, events));
  async function titles(filter = "") {
    const found = [];
    for (let page = { cursor: start, hasMore: true }; page.hasMore; ) {
      page = await stranger.get(`events?limit=7&after=${page.cursor}${filter}`);
      found.push(...page.events.map(({ title }) => Number(title)));
    }
    return found;
  }
  const all = events.map((_, n) => n);
  expect(await titles()).toEqual(all.filter((n) => n % 4 !== 1));
  expect(await titles("&types=vault.deleted,block.*")).toEqual(all.filter((n) => n % 4 >= 2));
});

test("a wallet's coins are all counted when they take several pages", async () => {
  const { chain, owner, settle } = await openTower();
  await owner.post("wallets", { address: COLD.address });
  chain.mine([501, 1, 1001].map((count) => chain.pay(COLD.script, ...Array(count).fill(1000n))));
  await settle();
  expect((await owner.get(`wallets/${COLD.address}/summary`)).balance.confirmed).toBe("1503000");
  await owner.ok("DELETE", `wallets/${COLD.address}`);
  expect((await owner.get("wallets")).wallets).toEqual([]);
});
