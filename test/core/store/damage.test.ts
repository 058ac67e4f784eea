// A lost database, a damaged one, and a clock that is set back.

import { closeSync, existsSync, openSync, rmSync, writeFileSync, writeSync } from "node:fs";
import { join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { DatabaseSync } from "@photostructure/sqlite";
import { expect, test, vi } from "vitest";
import { DAY, HOUR, MINUTE } from "../../../src/lib/clock.ts";
import { claim } from "../../../testkit/api.ts";
import { eventually } from "../../../testkit/clock.ts";
import { newDatabase, testWithPostgres } from "../../../testkit/database.ts";
import { programStage, runToEnd } from "../../../testkit/program.ts";
import { Hook } from "../../../testkit/services.ts";
import { answering, started } from "../../../testkit/stage.ts";
import { watching } from "../../../testkit/tower.ts";

const fileIn = (folder) => join(folder, "belfry.sqlite");

const REFUSAL =
  /^belfry: The data in .* is missing or empty.*belfry restore.*belfry start-afresh.*\n$/;

test("a tower whose database is gone or emptied refuses to start, until it is restored", async () => {
  const { chain, phone, folder, flags, serve } = await programStage();
  const [backup, place] = [join(folder, "backup"), ["--db-folder", folder]];
  const tower = await serve();
  const vault = await phone.watch(chain.newVault());
  await runToEnd(["backup", backup, ...place]);
  await tower.kill();

  writeFileSync(fileIn(folder), "");
  expect(await runToEnd(flags)).toMatchObject({ code: 1, stderr: expect.stringMatching(REFUSAL) });
  expect(existsSync(`${fileIn(folder)}-wal`)).toBe(true);
  rmSync(fileIn(folder));
  for (const command of [flags, ["account", "me@example.com", ...place]])
    expect((await runToEnd(command)).stderr).toMatch(REFUSAL);

  expect((await runToEnd(["restore", backup, ...place])).code).toBe(0);
  await serve();
  chain.broadcast(vault.trigger);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test("with its key in the environment it refuses too, and starts afresh only on purpose", async () => {
  const { folder, flags, serve } = await programStage();
  const env = { BELFRY_SECRET_KEY: "ab".repeat(32) };
  const afresh = () => runToEnd(["start-afresh", "--db-folder", folder]);
  await (await serve(flags, { env })).kill("SIGTERM");
  expect(await afresh()).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("left as it is"),
  });
  rmSync(fileIn(folder));
  expect((await runToEnd(flags, { env })).stderr).toMatch(REFUSAL);
  expect(await afresh()).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("Nothing is watched"),
  });
  await serve(flags, { env });
});

testWithPostgres("an empty PostgreSQL database in place of the tower's is refused", async () => {
  const { stop, start } = await watching({ database: await newDatabase() });
  await stop();
  await expect(start({ database: await newDatabase() })).rejects.toThrow("is missing or empty");
});

/** Overwrites the first page of a table or an index with zeros. */
function zeroPage(folder, name) {
  const db = new DatabaseSync(fileIn(folder));
  const { rootpage } = db.prepare("select rootpage from sqlite_schema where name = ?").get(name);
  const { page_size } = db.prepare("pragma page_size").get();
  db.close();
  const file = openSync(fileIn(folder), "r+");
  writeSync(file, Buffer.alloc(page_size), 0, page_size, (rootpage - 1) * page_size);
  closeSync(file);
}

function indexesOf(folder, table) {
  const db = new DatabaseSync(fileIn(folder));
  const query = "select name from sqlite_schema where type = 'index' and tbl_name = ?";
  const names = db.prepare(query).all(table);
  db.close();
  return names.map(({ name }) => name);
}

async function stoppedTower() {
  const world = await watching();
  const [owner, hook] = [await claim(world), await started(new Hook())];
  await owner.post("webhooks", { url: hook.target, events: ["tower.*"] });
  await world.stop();
  return Object.assign(world, { hook });
}

test.each([
  ["the index of keys", () => ["key_index"]],
  ["the indexes of alerts", (folder) => indexesOf(folder, "alerts")],
  ["the indexes that the start needs", (folder) => indexesOf(folder, "outbox")],
  ["a unique index", (folder) => indexesOf(folder, "devices")],
])("a zeroed page in %s is told and rebuilt, and the theft rings", async (_, namesIn) => {
  const world = await stoppedTower();
  const { chain, phone, vault, folder, hook, until } = world;
  const names = namesIn(folder);
  expect(names).not.toEqual([]);
  for (const name of names) zeroPage(folder, name);
  chain.broadcast(vault.trigger);
  await world.start();
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  await world.logged(/The database is damaged/);
  await until(async () => (await world.tower.health()).status === "ok");
  if (!names[0].includes("outbox")) await until(() => hook.types.includes("tower.recovered"));
  await world.stop();
  const db = new DatabaseSync(fileIn(folder));
  expect(db.prepare("pragma integrity_check").get().integrity_check).toBe("ok");
  db.close();
});

test("damage that cannot be derived stays in health, with the way out, and other alerts go on", async () => {
  const world = await stoppedTower();
  const { chain, phone, vault, folder, hook, until } = world;
  zeroPage(folder, "audit_log");
  await world.start();
  await until(() => hook.types.includes("tower.degraded"));
  await world.logged(/beyond repair/);
  world.clock.advance(HOUR);
  chain.broadcast(vault.trigger);
  await phone.nextPush();
  expect(await world.tower.health()).toMatchObject({ status: "degraded", database: "failing" });
  await until(async () =>
    (await world.tower.health()).problems.some((one) =>
      /beyond repair \(audit_log.*belfry restore/.test(one),
    ),
  );
});

test("rows that the index of keys lacks are put back, and the theft that they let by rings", async () => {
  const { chain, phone, vault, tower, settle, clock, logged } = await watching();
  await tower.store.write(({ db }) => db.deleteFrom("key_index").execute());
  chain.mine([vault.trigger]);
  await settle();
  clock.advance(HOUR);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  await logged(/index lacked 1 set/);
});

test("a file that is deleted under a running tower degrades it", async () => {
  const { folder, tower, until } = await watching();
  rmSync(fileIn(folder));
  await until(async () => (await tower.health()).problems[0]?.includes("deleted or replaced"));
});

test.each(["while it runs", "while it is off"])(
  "with the clock set back a day %s, a retry is not put off, and health tells that it waits",
  async (when) => {
    const world = await watching();
    const { chain, phone, vault, expo, clock, until } = world;
    expo.intercept = answering(/./, 503);
    chain.broadcast(vault.trigger);
    await until(() => expo.requests.length > 1);
    if (when === "while it is off") await world.stop();
    clock.setBack(DAY);
    if (when === "while it is off") await world.start();
    const since = clock.now();
    await until(async () =>
      (await world.tower.health()).problems[0]?.includes("An alert has waited"),
    );
    expo.intercept = undefined;
    await phone.nextPush();
    expect(clock.now() - since).toBeLessThan(HOUR);
  },
);

test("a clock that is set back while its time is being noted is noticed too", async () => {
  const { clock, tower, idle, logged } = await watching();
  await idle();
  let release;
  const holding = tower.store.write(
    () =>
      new Promise((resolve) => {
        release = resolve;
      }),
  );
  clock.advance(MINUTE);
  await setImmediate();
  await eventually(() => release);
  clock.setBack(DAY);
  release();
  await holding;
  expect(await logged(/The clock was set back/)).toContain("24 hours");
});

test("with the clock set back, reminders keep their pace, and a silent source is noticed", async () => {
  const world = await watching({ patience: 10 * MINUTE });
  const { chain, phone, vault, esplora, clock, until, status } = world;
  chain.broadcast(vault.trigger);
  await phone.nextPush();
  await world.settle();
  clock.setBack(DAY);
  await world.logged(/The clock was set back by 24 hours/);
  await world.pass(6 * HOUR);
  expect(phone.pushes).toHaveLength(2);

  esplora.intercept = () => true;
  clock.setBack(DAY);
  const since = clock.now();
  await until(async () => (await status()).sources[0].state === "failing");
  expect(clock.now() - since).toBeLessThan(HOUR);
});

test("with the clock set back, the rate limit still ends within its minute", async () => {
  const { url } = await watching({ rateLimit: 3 });
  const ask = () => fetch(`${url}/generate_204`);
  for (let n = 0; n < 3; n++) await ask();
  const real = Date.now;
  const spy = vi.spyOn(Date, "now").mockImplementation(() => real() - DAY);
  const reply = await ask().finally(() => spy.mockRestore());
  expect(reply.status).toBe(429);
  expect(Number(reply.headers.get("retry-after"))).toBeLessThanOrEqual(60);
});
