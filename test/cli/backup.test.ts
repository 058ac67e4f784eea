import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync, gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { backUp } from "../../src/core/store/backup.ts";
import { restore } from "../../src/core/store/restore.ts";
import { eventually } from "../../testkit/clock.ts";
import { newDatabase, testWithPostgres } from "../../testkit/database.ts";
import { programStage, runToEnd } from "../../testkit/program.ts";
import { tempFolder } from "../../testkit/stage.ts";
import { startTower } from "../../testkit/tower.ts";

const env = { BELFRY_SECRET_KEY: "5e".repeat(32) };

const place = async (engine) =>
  engine === "postgres"
    ? ["--database", await newDatabase()]
    : ["--db-folder", join(tempFolder(), "new")];

for (const [from, to, check] of [
  ["sqlite", "sqlite", test],
  ["sqlite", "postgres", testWithPostgres],
  ["postgres", "sqlite", testWithPostgres],
]) {
  check(`a backup of a busy tower on ${from} carries on, whole, on ${to}`, async () => {
    const { chain, phone, flags, serve } = await programStage();
    const [source, target, file] = [
      await place(from),
      await place(to),
      join(tempFolder(), "backup"),
    ];
    const old = await serve([...flags, ...source, "--rate-limit", "0"], { env });
    const [open, answered, waiting] = [chain.newVault(), chain.newVault(), chain.newVault()];
    await phone.register([open, answered, waiting], { walletName: "貯金 🏦\u2028\n" });
    chain.mine([open.trigger, answered.trigger]);
    await eventually(() => old.stdout.includes("Sent ") && phone.pushes.length === 2);
    await phone.acknowledge(answered);
    const listed = await phone.notifications();

    let busy = true;
    const load = (async () => {
      while (busy) await phone.watch(chain.newVault());
    })();
    const saved = await runToEnd(["backup", file, ...source]);
    busy = false;
    await load;
    await old.kill();
    expect(saved).toMatchObject({ code: 0, stdout: expect.stringContaining("secret key") });
    const { counts } = JSON.parse(
      gunzipSync(readFileSync(file)).toString().trim().split("\n").at(-1),
    );
    expect([counts.registrations, counts.key_sets, counts.key_index / 4]).toEqual(
      Array(3).fill(counts.watches),
    );

    expect(await runToEnd(["restore", file, ...target])).toMatchObject({ code: 0, stderr: "" });
    expect((await runToEnd(["restore", file, ...target])).stderr).toContain("already");
    chain.mine([waiting.trigger]);
    await serve([...flags, ...target], { env });
    const late = await phone.watch(chain.newVault());
    chain.mine([late.trigger]);
    await eventually(() => phone.pushes.length >= 4);
    expect(
      phone.pushes
        .slice(2)
        .map(({ data }) => data.txid)
        .sort(),
    ).toEqual([waiting.trigger.txid, late.trigger.txid].sort());
    expect((await phone.notifications())[0]).toEqual(listed[0]);
  });
}

async function smallBackup() {
  const { chain, phone, folder } = await startTower();
  await phone.watch(chain.newVault());
  const file = join(tempFolder(), "backup");
  await backUp({ folder }, file);
  return { folder, file, bytes: readFileSync(file) };
}

const edited = (change) => (bytes) => gzipSync(change(gunzipSync(bytes).toString()));

test.each([
  ["cut short", (bytes) => bytes.subarray(0, -30), /cut short/],
  ["empty", () => Buffer.alloc(0), /cut short|not a Belfry backup/],
  ["no gzip", () => Buffer.from("SQLite format 3"), /not a Belfry backup/],
  ["another gzip", () => gzipSync("{}\n"), /not a Belfry backup/],
  [
    "flipped in one bit",
    (bytes) => bytes.map((byte, n) => (n === bytes.length - 6 ? byte ^ 1 : byte)),
    /damaged/,
  ],
  ["missing a table", edited((text) => text.replace(/{"table":"key_index".*\n/, "")), /incomplete/],
  [
    "from a newer Belfry",
    edited((text) => text.replace(/"schema":\d+/, '"schema":999')),
    /newer Belfry/,
  ],
])("a backup that is %s is refused, and leaves the target empty", async (_, damage, complaint) => {
  const { file, bytes } = await smallBackup();
  const target = { folder: tempFolder() };
  writeFileSync(`${file}.bad`, damage(bytes));
  await expect(restore(target, `${file}.bad`)).rejects.toThrow(complaint);
  expect(await restore(target, file)).toMatchObject({ watches: 1 });
});

test("a backup replaces an earlier backup but no other file, and needs data to copy", async () => {
  const { folder, file } = await smallBackup();
  expect(await backUp({ folder }, file)).toMatchObject({ watches: 1 });
  await expect(backUp({ folder }, join(folder, "secret.key"))).rejects.toThrow("is not a backup");
  await expect(backUp({ folder }, join(file, "below"))).rejects.toThrow("Cannot back up");
  await expect(backUp({ folder: tempFolder() }, `${file}.none`)).rejects.toThrow(
    "Check --db-folder",
  );
  await expect(restore({ folder: tempFolder() }, `${file}.none`)).rejects.toThrow("no such file");
  expect(existsSync(`${file}.none`)).toBe(false);
});
