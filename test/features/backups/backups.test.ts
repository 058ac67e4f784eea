import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync, gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { restore, tryRestore } from "../../../src/core/store/restore.ts";
import { backupCheck } from "../../../src/features/backups/protection.ts";
import { expired, nameOf, parseName } from "../../../src/features/backups/retention.ts";
import { readState, writeState } from "../../../src/features/backups/state.ts";
import { DAY, HOUR, MINUTE } from "../../../src/lib/clock.ts";
import { signUp } from "../../../testkit/api.ts";
import { newDatabase, testWithPostgres } from "../../../testkit/database.ts";
import { protectionTower } from "../../../testkit/protection.ts";
import { tempFolder } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

const backupsIn = (folder) =>
  readdirSync(folder)
    .sort()
    .flatMap((name) => parseName(name) ?? []);

const checkOf = async (client) =>
  (await client.get("protection")).checks.find(({ about }) => about === "backups");

async function backedUp() {
  const backupFolder = join(tempFolder(), "backups");
  const world = await protectionTower({ backupFolder });
  const after = async (time) => {
    await world.idle();
    world.clock.advance(time);
    await world.polls(6);
    await world.idle();
    return checkOf(world.owner);
  };
  const latest = () => join(backupFolder, backupsIn(backupFolder).at(-1).name);
  return Object.assign(world, { backupFolder, after, latest });
}

test("having no folder is a warning, to the owner alone", async () => {
  const world = await protectionTower({ backupFolder: undefined });
  await world.funded();
  expect((await world.protection()).verdict).toMatchObject({
    state: "warning",
    headline: "The tower is not backed up",
  });
  expect(await checkOf(await signUp(world, "alice"))).toBeUndefined();
});

test("a new registration is soon in a backup that restores, and a quiet tower waits for its schedule", async () => {
  const { phone, chain, after, latest, backupFolder } = await backedUp();
  await phone.watch(chain.newVault());
  expect(await after(MINUTE)).toMatchObject({ state: "ok" });
  expect(await restore({ folder: tempFolder() }, latest())).toMatchObject({ registrations: 1 });
  const { length } = backupsIn(backupFolder);
  await after(HOUR);
  expect(backupsIn(backupFolder)).toHaveLength(length);
  await after(6 * HOUR);
  expect(backupsIn(backupFolder)).toHaveLength(length + 1);
});

test("a drill waits for a backup that is due, and does not fail for a slow one", async () => {
  const world = await backedUp();
  const { owner, after, tower } = world;
  await world.funded();
  await after(MINUTE);
  // The tower rests for a minute after each backup, so the next one is due and yet to come.
  const forget = async () =>
    writeState(tower.store, { set: (await readState(tower.store.db)).set });
  const backupsOf = ({ checks }) => checks.find(({ about }) => about === "backups");

  await forget();
  const slow = await world.drill();
  expect([slow.status, backupsOf(slow).state]).toEqual(["passed", "warning"]);

  const { id } = await owner.post("drills", {});
  await world.idle();
  expect((await owner.get(`drills/${id}`)).status).toBe("running");
  await after(MINUTE);
  const next = await owner.get(`drills/${id}`);
  expect([next.status, backupsOf(next).state]).toEqual(["passed", "ok"]);
});

test("a folder that is gone fails the check until it is back, and alerts go on", async () => {
  const { phone, chain, after, backupFolder } = await backedUp();
  await after(MINUTE);
  renameSync(backupFolder, `${backupFolder}-away`);
  const vault = await phone.watch(chain.newVault());
  expect(await after(MINUTE)).toMatchObject({
    state: "failed",
    reason: expect.stringContaining("is gone"),
  });
  chain.mine([vault.trigger]);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  renameSync(`${backupFolder}-away`, backupFolder);
  expect(await after(MINUTE)).toMatchObject({ state: "ok" });
});

test("a damaged backup is replaced and told of, and only Belfry's own files are rotated", async () => {
  const { after, latest, backupFolder } = await backedUp();
  await after(MINUTE);
  const [path, { set, at }] = [latest(), backupsIn(backupFolder)[0]];
  const whole = readFileSync(path);
  const older = (set) =>
    Array.from({ length: 12 }, (_, n) => nameOf({ set, at: at - 1 - n, items: 0 }, "00000000"));
  const foreign = ["notes.txt", "belfry.backup", ...older("ffffffff")];
  for (const name of [...foreign, ...older(set)]) writeFileSync(join(backupFolder, name), whole);
  mkdirSync(join(backupFolder, "photos"));
  writeFileSync(path, whole.subarray(0, -9));
  expect(await after(MINUTE)).toMatchObject({
    state: "warning",
    reason: expect.stringContaining("was damaged"),
  });
  expect(readdirSync(backupFolder)).toEqual(expect.arrayContaining([...foreign, "photos"]));
  expect(backupsIn(backupFolder).filter((file) => file.set === set)).toHaveLength(8);
  expect(await tryRestore(latest())).toMatchObject({ accounts: 1 });

  rmSync(latest());
  expect((await after(MINUTE)).reason).toContain("has disappeared");
  expect(await after(DAY)).toMatchObject({ state: "ok" });
});

test("the trial restore refuses a file that reads well but would not load", async () => {
  const { after, latest } = await backedUp();
  await after(MINUTE);
  const path = join(tempFolder(), "bad");
  writeFileSync(
    path,
    gzipSync(gunzipSync(readFileSync(latest())).toString().replace('"email"', '"mail"')),
  );
  await expect(tryRestore(path)).rejects.toThrow(/mail/);
});

test("rotation keeps days and weeks, and all that an emptied database has lost", () => {
  let files = [];
  const add = (at, items) => {
    const latest = { name: String(at), at, set: "a", items };
    const gone = expired([...files, latest], latest);
    files = [...files, latest].filter((file) => !gone.includes(file));
  };
  for (let at = 0; at < 100 * DAY; at += 6 * HOUR) add(at, 10);
  const good = files;
  expect(good.length).toBeLessThanOrEqual(23);
  expect(good[0].at).toBeLessThan(60 * DAY);
  for (let at = 100 * DAY; at < 300 * DAY; at += 6 * HOUR) add(at, at < 200 * DAY ? 0 : 1);
  expect(files).toEqual(expect.arrayContaining(good));
  expect(files.length).toBeLessThanOrEqual(46);
});

test("a stale backup fails the check, once the tower has had time to make one", () => {
  const state = { set: "a", latest: { at: 0, folder: "/backups" } };
  expect(backupCheck(state, 11 * HOUR, 0).state).toBe("ok");
  expect(backupCheck(state, 13 * HOUR, 0).state).toBe("warning");
  expect(backupCheck(state, 13 * HOUR, 10 * MINUTE).state).toBe("failed");
});

testWithPostgres("of two instances one makes the backups, and the other takes over", async () => {
  const shared = { database: await newDatabase(), secretKey: Buffer.alloc(32, 1), settled: false };
  const folders = [tempFolder(), tempFolder()];
  const first = await startTower({ ...shared, backupFolder: folders[0] });
  await first.logged(/Saved and verified/);
  const second = await startTower({ ...shared, chain: first.chain, backupFolder: folders[1] });
  await second.idle();
  expect(readdirSync(folders[1])).toEqual([]);
  await first.stop();
  await second.logged(/Saved and verified/);
  expect(backupsIn(folders[1])).toHaveLength(1);
});
