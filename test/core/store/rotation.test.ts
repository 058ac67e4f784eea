import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { address, networks, Transaction } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { Audit, verifyAudit } from "../../../src/core/accounts/index.ts";
import { shellToken } from "../../../src/core/accounts/tokens.ts";
import { openDatabase } from "../../../src/core/store/open.ts";
import { bindingOf, SEALED_COLUMNS } from "../../../src/core/store/sealed.ts";
import { peekSecret, Secret } from "../../../src/core/store/secret.ts";
import { loadSecret } from "../../../src/core/store/secret-check.ts";
import { writeSetting } from "../../../src/core/store/store.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { systemClock } from "../../../src/lib/clock.ts";
import { Client, signInAgain, withKey } from "../../../testkit/api.ts";
import { eventually } from "../../../testkit/clock.ts";
import { databaseOfThisRun, newDatabase, testWithPostgres } from "../../../testkit/database.ts";
import { runToEnd } from "../../../testkit/program.ts";
import { feeScript, rescueTower } from "../../../testkit/rescue.ts";
import { tempFolder } from "../../../testkit/stage.ts";

const [OLD, NEW] = [Buffer.alloc(32, 1), Buffer.alloc(32, 2)];

const flagsOf = ({ folder, database }) => [
  "--db-folder",
  folder,
  ...(database ? ["--database", database] : []),
];

/** Every sealed value, as far as `secret` opens it. */
async function opened(db, secret) {
  const texts = [];
  for (const column of Object.keys(SEALED_COLUMNS)) {
    const [table, name] = column.split(".");
    for (const row of await db.selectFrom(table).selectAll().where(name, "is not", null).execute())
      texts.push(secret.tryUnseal(row[name], bindingOf(column, row)));
  }
  return texts;
}

async function towerToRotate(options = {}) {
  const database = await databaseOfThisRun();
  const world = await rescueTower({ database, ...options });
  const data = { folder: world.folder, database };
  const run = (env = {}) => runToEnd(["secret", "rotate", ...flagsOf(data)], { env });
  return Object.assign(world, { data, run });
}

test("all that was stored works after a rotation, and the old key opens and grants nothing", async () => {
  const world = await towerToRotate();
  const { owner, phone, chain, folder, run } = world;
  const vault = await phone.watch(chain.newVault());
  const { apiKey } = await owner.post("keys", {});
  await world.armed();
  const old = peekSecret(folder);
  const before = await opened(world.tower.store.db, old);
  const { token_sealed } = await world.tower.store.db
    .selectFrom("devices")
    .selectAll()
    .executeTakeFirst();
  const asShell = () =>
    new Client(world, { authorization: `Bearer ${shellToken(old, world.clock.now())}` }).get(
      "fee-wallet",
    );
  await asShell();
  expect((await run()).stderr).toContain("Belfry is running");
  await world.stop();
  expect((await run()).stdout).toContain("Earlier backups need the old key");
  for (const name of readdirSync(folder))
    expect(readFileSync(join(folder, name)).includes(Buffer.from(token_sealed)), name).toBe(false);
  await world.start();

  const { store } = world.tower;
  const secret = await loadSecret(store, folder);
  expect(await opened(store.db, secret)).toEqual(expect.arrayContaining(before));
  expect(new Set(await opened(store.db, old))).toEqual(new Set([undefined]));
  await expect(asShell()).rejects.toThrow(/401/);
  await expect(owner.get("fee-wallet")).rejects.toThrow(/401/);
  await withKey(world, apiKey).get("fee-wallet");
  await phone.watch(vault);
  expect(await store.db.selectFrom("devices").select("id").execute()).toHaveLength(1);
  chain.mine([vault.trigger]);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);

  expect(await verifyAudit(store.db, secret)).toMatchObject({ intact: true });
  const forger = new Audit({ secret: old, clock: systemClock });
  await store.write(async (tx) => {
    await tx.db.deleteFrom("audit_log").execute();
    await writeSetting(tx, "audit head", "");
    await forger.record(tx, { actor: "thief", workspaceId: null }, "nothing");
  });
  expect(await verifyAudit(store.db, secret)).toMatchObject({ intact: false });
});

test("a race goes on through two rotations, and every address's coins can be spent", async () => {
  const world = await towerToRotate();
  const { chain, owner, relay, data } = world;
  const scripts = [await feeScript(owner)];
  await world.fund(50_000n);
  relay.estimate = 5;
  const vault = await world.armed(
    { anchored: true, rates: [0], lockBlocks: 8 },
    { policy: "immediate", budget: 20_000 },
  );
  const child = () => chain.spenderOf(outpoint(vault.rescues[0].txid, 1))?.tx;
  chain.mine([vault.trigger]);
  const first = await world.until(child);
  for (const _ of [1, 2]) {
    await world.stop();
    await eventually(async () => (await world.run()).code === 0);
    await world.start();
    await signInAgain(owner);
    scripts.push(await feeScript(owner));
  }
  chain.mine(scripts.map((script) => chain.pay(script, 7000n)));
  await world.until(() => child() && child().txid !== first.txid);
  expect(Buffer.from(Transaction.fromBuffer(child().raw).outs[0].script)).toEqual(scripts[2]);
  chain.mine();
  await vault.reaches("rescued");
  const warning = async () =>
    (await owner.get("protection")).checks.find(({ about }) => about === "fee wallet:regtest");
  expect((await warning()).reason).toContain("14,000 sats");

  const to = address.fromOutputScript(scripts[2], networks.regtest);
  const { txid } = await owner.post("fee-wallet/withdrawals", { network: "regtest", address: to });
  await world.inMempool({ txid });
  const { ins } = Transaction.fromBuffer(chain.mempool.get(txid).raw);
  expect(ins).toHaveLength(4);
  expect(new Set(ins.map(({ witness }) => Buffer.from(witness[1]).toString("hex"))).size).toBe(3);
  chain.mine();
  await world.settle();
  expect(await warning()).toBeUndefined();
  const { stdout } = await runToEnd([
    "fee-wallet",
    "key",
    "--network",
    "regtest",
    ...flagsOf(data),
  ]);
  expect(stdout.match(/wpkh/g)).toHaveLength(3);
});

test("a key in the environment needs a new one that the tower has never had", async () => {
  const world = await towerToRotate({ secretKey: OLD });
  await world.stop();
  const [old, next] = [OLD.toString("hex"), NEW.toString("hex")];
  const run = (from, to) => world.run({ BELFRY_SECRET_KEY: from, BELFRY_NEW_SECRET_KEY: to });
  expect((await run(old, "")).stderr).toContain("BELFRY_NEW_SECRET_KEY");
  expect((await run(next, old)).stderr).toContain("is not the secret key");
  expect((await run(old, next)).stdout).toContain("Changed the secret key");
  expect((await run(old, next)).stdout).toContain("An earlier run");
  expect((await run(next, old)).stderr).toContain("has used");
  await expect(world.start()).rejects.toThrow(/has retired.*secret\.key\.next/);
  await world.start({ secretKey: NEW });
});

test("a SIGKILL at any step leaves a tower that starts with everything", async () => {
  const world = await towerToRotate();
  await world.armed();
  const before = await opened(world.tower.store.db, peekSecret(world.folder));
  await world.stop();
  const killer = new URL("../../../testkit/killed-rotation.js", import.meta.url).pathname;
  const changed = [];
  for (let [code, step] = [null, 1]; code !== 0; step++) {
    const old = peekSecret(world.folder);
    const command = [process.execPath, killer];
    const run = await runToEnd([world.folder, world.data.database ?? ""], {
      command,
      env: { KILL_AT: step },
    });
    expect(run.stderr).toBe("");
    code = run.code;
    const store = await openDatabase(world.data);
    const secret = await loadSecret(store, world.folder);
    expect(await opened(store.db, secret)).toEqual(expect.arrayContaining(before));
    expect(await verifyAudit(store.db, secret)).toMatchObject({ intact: true });
    await store.close();
    changed.push(secret.fingerprint !== old.fingerprint);
    if (changed.at(-1))
      expect(
        existsSync(join(world.folder, `secret.key.retired-${old.fingerprint.slice(0, 8)}`)),
      ).toBe(true);
  }
  expect(changed.slice(0, 6)).toEqual(Array(6).fill(false));
  expect(changed.slice(6, 9)).toEqual([true, true, true]);
});

testWithPostgres("an instance that missed the rotation can neither write nor read", async () => {
  const location = { folder: tempFolder(), database: await newDatabase() };
  const store = await openDatabase(location);
  await loadSecret(store, location.folder, OLD);
  await store.write((tx) => writeSetting(tx, "key", new Secret(NEW).fingerprint));
  await expect(store.write((tx) => writeSetting(tx, "a", "b"))).rejects.toThrow();
  expect(store.writeFailure()).toContain("the secret key was changed");
  await expect(store.db.selectFrom("settings").selectAll().execute()).rejects.toThrow();
  await store.close();
});
