import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { keyedHash } from "../../../src/core/store/secret.ts";
import { claim, invite, signUp } from "../../../testkit/api.ts";
import { databaseOfThisRun } from "../../../testkit/database.ts";
import { DATA, testWithData } from "../../../testkit/needs.ts";
import { runToEnd } from "../../../testkit/program.ts";
import { startTower } from "../../../testkit/tower.ts";

async function audited() {
  const database = await databaseOfThisRun();
  const world = await startTower({ openSignup: true, database });
  const flags = ["--db-folder", world.folder, ...(database ? ["--database", database] : [])];
  const verify = (env = {}) => runToEnd(["audit", "verify", ...flags], { env });
  return Object.assign(world, { owner: await claim(world), verify });
}

testWithData("the seal's hash is keyed BLAKE2b, by its authors' vectors", () => {
  const all = JSON.parse(readFileSync(join(DATA, "vectors/blake2b-kat.json"), "utf8"));
  const keyed = all.filter(({ hash, key }) => hash === "blake2b" && key);
  expect(keyed).toHaveLength(256);
  for (const { key, in: message, out } of keyed) {
    expect(keyedHash(Buffer.from(key, "hex"), Buffer.from(message, "hex")).toString("hex")).toBe(
      out,
    );
  }
});

test("every change is in the log of its workspace, in one chain however they race", async () => {
  const world = await audited();
  const { owner, chain, verify } = world;
  const alice = await signUp(world, "alice");
  await invite(owner, alice, "viewer");
  const vault = await owner.watch(chain.newVault());
  chain.broadcast(vault.trigger);
  await world.settle();
  await owner.post(`vaults/${vault.id}/acknowledge`);
  await owner.ok("DELETE", `vaults/${vault.id}`);
  const { id } = await owner.post("webhooks", { url: world.expo.url, events: ["vault.dropped"] });
  await owner.post(`webhooks/${id}/rotate-secret`);
  await owner.ok("PATCH", `webhooks/${id}`, { status: "inactive" });
  await owner.ok("DELETE", `webhooks/${id}`);
  expect((await owner.call("DELETE", `webhooks/${id}`)).status).toBe(404);

  const actions = async (client) =>
    (await client.get("audit-log")).entries.map((one) => one.action);
  expect((await actions(owner)).reverse().join(" ")).toBe(
    "account.created account.created member.added vault.created alert.acknowledged vault.deleted webhook.created webhook.rotated webhook.updated webhook.deleted",
  );
  expect(await actions(alice)).toEqual(["account.created"]);

  await Promise.all(Array.from({ length: 30 }, (_, n) => (n % 2 ? owner : alice).post("keys")));
  expect(await verify()).toMatchObject({ code: 0, stdout: expect.stringContaining("40 entries") });
  const wrongKey = await verify({ BELFRY_SECRET_KEY: "00".repeat(32) });
  expect(wrongKey).toMatchObject({ code: 1, stderr: expect.stringContaining("secret.key") });
});

test.each([
  [
    "a changed entry",
    (db) => db.updateTable("audit_log").set({ actor: "x" }).where("id", "=", 2),
    /entry 2 /,
  ],
  ["a missing entry", (db) => db.deleteFrom("audit_log").where("id", "=", 2), /entry 3 /],
  ["a cut end", (db) => db.deleteFrom("audit_log").where("id", "=", 3), /BROKEN/],
  ["a wiped log", (db) => db.deleteFrom("audit_log"), /BROKEN/],
])("audit verify finds %s, and still does after further changes", async (_, tamper, finding) => {
  const { owner, tower, verify } = await audited();
  await Promise.all([owner.post("keys"), owner.post("keys")]);
  await tower.store.write(({ db }) => tamper(db).execute());
  const broken = { code: 1, stdout: expect.stringMatching(finding) };
  expect(await verify()).toMatchObject(broken);
  await owner.post("keys");
  expect(await verify()).toMatchObject(broken);
});
