import { expect, onTestFinished } from "vitest";
import { createLog } from "../../src/core/log.ts";
import { openDatabase } from "../../src/core/store/open.ts";
import { readSetting, writeSetting } from "../../src/core/store/store.ts";
import { newRescuable } from "../../src/demo/index.ts";
import { systemClock } from "../../src/lib/clock.ts";
import { claim } from "../../testkit/api.ts";
import { eventually } from "../../testkit/clock.ts";
import { newDatabase, testWithPostgres as test } from "../../testkit/database.ts";
import { Postgres, query } from "../../testkit/postgres.js";
import { programStage, runToEnd } from "../../testkit/program.ts";
import { arm, feeScript } from "../../testkit/rescue.ts";
import { Hook } from "../../testkit/services.ts";
import { started, TestPhone, tempFolder } from "../../testkit/stage.ts";

const env = { BELFRY_SECRET_KEY: "5e".repeat(32) };
const LEADS = /now the one to follow regtest/;

/** Built programs, started together on one empty database. */
async function cluster(count, database = undefined) {
  const stage = await programStage();
  database ??= await newDatabase();
  const flags = [...stage.flags, "--database", database, "--rate-limit", "0"];
  const instances = await Promise.all(
    Array.from({ length: count }, () => stage.serve(flags, { env })),
  );
  const leader = await eventually(() => instances.find(({ stdout }) => LEADS.test(stdout)));
  const followers = instances.filter((instance) => instance !== leader);
  const phoneAt = ({ url }, name = "owner") =>
    new TestPhone(`${url}/regtest`, name, stage.expo, eventually);
  return { ...stage, database, flags, instances, leader, followers, phoneAt };
}

const health = async ({ url }) => (await fetch(`${url}/api/health`)).json();

test("instances that start together share one schema and one leader, and push once each", async () => {
  const { chain, expo, database, instances, followers, phoneAt } = await cluster(3);
  const vaults = Array.from({ length: 900 }, () => chain.newVault({ triggers: 1 }));
  await Promise.all(
    instances.map((one, n) =>
      phoneAt(one, `phone-${n}`).register(vaults.slice(300 * n, 300 * n + 300)),
    ),
  );
  chain.mine(vaults.map(({ trigger }) => trigger));
  await eventually(
    async () => (await query(database, "select 1 from outbox where state = 'sent'")).length === 900,
  );

  expect(expo.delivered.map(({ data }) => data.txid).sort()).toEqual(
    vaults.map(({ trigger }) => trigger.txid).sort(),
  );
  expect(expo.refusals).toEqual([]);
  for (const follower of followers) {
    expect(follower.stdout).not.toMatch(LEADS);
    await eventually(
      async () => (await health(follower)).networks[0].scannedHeight === chain.height,
    );
    expect((await health(follower)).status).toBe("ok");
  }
  expect(followers.some(({ stdout }) => stdout.includes("Sent "))).toBe(true);
  expect(instances.map(({ stdout }) => stdout).join()).not.toContain("db-secret");
});

test("a registration that races its block on another instance still alerts", async () => {
  const { chain, esplora, followers, phoneAt } = await cluster(2);
  const phone = phoneAt(followers[0]);
  // Each is sent at the moment that the leader asks for the block which opens it.
  const racing = new Map();
  const replies = [];
  esplora.intercept = ({ url }) => {
    const vault = racing.get(url);
    if (racing.delete(url)) replies.push(phone.register([vault]));
  };
  await eventually(async () => (await health(followers[0])).status === "ok");
  for (let n = 0; n < 25; n++) {
    const vault = chain.newVault();
    racing.set(`/block/${chain.mine([vault.trigger]).hash}/raw`, vault);
  }
  await eventually(() => phone.pushes.length >= 25);
  expect((await Promise.all(replies)).map(({ status }) => status)).toEqual(Array(25).fill(200));
  expect(new Set(phone.pushes.map(({ data }) => data.vaultId)).size).toBe(25);
});

for (const signal of ["SIGKILL", "SIGSTOP"]) {
  test(`another instance takes over from a leader that gets ${signal}`, async () => {
    const { chain, leader, followers, phoneAt } = await cluster(2);
    const phone = phoneAt(followers[0]);
    const [first, second] = [
      await phone.watch(chain.newVault()),
      await phone.watch(chain.newVault()),
    ];
    leader.child.kill(signal);
    chain.mine([first.trigger]);
    await followers[0].printed(LEADS);
    expect((await phone.nextPush()).data.txid).toBe(first.trigger.txid);
    if (signal === "SIGKILL") return;

    leader.child.kill("SIGCONT");
    await leader.printed(/lost its lock/);
    chain.mine([second.trigger]);
    expect((await phone.nextPush()).data.txid).toBe(second.trigger.txid);
    expect(await phoneAt(leader).notifications()).toHaveLength(2);
    expect(phone.pushes).toHaveLength(2);
  });
}

test("a leader that has lost its lock cannot write, even in the middle of a transaction", async () => {
  const database = await newDatabase();
  const store = await openDatabase({ folder: tempFolder(), database });
  const stopping = new AbortController();
  const runtime = {
    clock: systemClock,
    log: createLog("silent", process.stdout),
    signal: stopping.signal,
  };
  const terms = [];
  const campaign = store.lead("test", runtime, (term) => {
    terms.push(term);
    return new Promise((resolve) => term.signal.addEventListener("abort", resolve));
  });
  onTestFinished(async () => {
    stopping.abort();
    await campaign;
    await store.close();
  });

  const old = await eventually(() => terms[0]);
  const interrupted = old.store.write(async (tx) => {
    await writeSetting(tx, "by", "the old leader");
    const holder =
      "select pid from pg_locks where locktype = 'advisory' and mode = 'ExclusiveLock' and granted";
    const here = "database = (select oid from pg_database where datname = current_database())";
    await query(
      database,
      `select pg_terminate_backend(pid, 5000) from (${holder} and ${here}) as holder`,
    );
  });
  await expect(interrupted).rejects.toThrow();
  const next = await eventually(() => terms[1]);
  await expect(old.store.write((tx) => writeSetting(tx, "by", "the old leader"))).rejects.toThrow();
  expect(await readSetting(store.db, "by")).toBeUndefined();
  await next.store.write((tx) => writeSetting(tx, "by", "the new leader"));
  expect(await readSetting(store.db, "by")).toBe("the new leader");
});

test("a database outage gives 503s, and the tower recovers by itself with nothing missed", async () => {
  const server = new Postgres();
  onTestFinished(() => server.destroy());
  await server.start();
  const { chain, leader, phoneAt } = await cluster(1, server.url);
  const phone = phoneAt(leader);
  const vault = await phone.watch(chain.newVault());
  await server.stop();
  chain.mine([vault.trigger]);

  const statuses = async () => [
    (await phone.register([chain.newVault()])).status,
    (await phone.call("notifications", {})).status,
    (await fetch(`${leader.url}/readyz`)).status,
    (await fetch(`${leader.url}/api/health`)).status,
  ];
  expect(await statuses()).toEqual([503, 503, 503, 503]);
  expect(await health(leader)).toMatchObject({ status: "degraded", database: "unreachable" });
  await server.start();
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  expect(await statuses()).toEqual([200, 200, 200, 200]);
  expect(await leader.kill("SIGTERM")).toBe(0);
});

test("a database that has turned read-only is reported, by the leader too", async () => {
  const { database, leader } = await cluster(1);
  const readOnly = (value) =>
    query(
      database,
      `set default_transaction_read_only = off; commit;
       alter database ${database.split("/").at(-1)} set default_transaction_read_only = ${value}; commit;
       select pg_terminate_backend(pid) from pg_stat_activity
       where datname = current_database() and pid <> pg_backend_pid()`,
    );
  await readOnly("on");
  await eventually(async () => (await health(leader)).database === "failing");
  expect((await fetch(`${leader.url}/readyz`)).status).toBe(503);
  await readOnly("off");
  await eventually(async () => (await health(leader)).status === "ok");
});

test("another key, newer data and a missing database each stop an instance with one line", async () => {
  const { flags, database, leader } = await cluster(1);
  await leader.kill();
  const complaint = async (args, options) => {
    const { code, stderr } = await runToEnd(args, options);
    expect([code, stderr.trim().split("\n").length, stderr.includes("db-secret")]).toEqual([
      1,
      1,
      false,
    ]);
    return stderr;
  };
  expect(await complaint(flags, { env: { BELFRY_SECRET_KEY: "00".repeat(32) } })).toContain(
    "not the secret key",
  );
  expect(await complaint(flags)).toContain("set BELFRY_SECRET_KEY");
  expect(await complaint([...flags, "--database", `${database}_not`], { env })).toContain(
    "does not exist",
  );
  await query(database, "update settings set value = '999' where name = 'schema'");
  expect(await complaint(flags, { env })).toContain("newer Belfry");
  expect(await query(database, "select value from settings where name = 'schema'")).toEqual([
    { value: "999" },
  ]);
});

test("a new leader carries a race on, and replaces the old leader's child", async () => {
  const { chain, esplora, leader, followers } = await cluster(2);
  const [other] = followers;
  const owner = await claim(other, (await other.printed(/http\S+#setup=\w+/))[0]);
  await eventually(async () => (await health(other)).networks[0].scannedHeight === chain.height);
  const vault = await arm(
    owner,
    newRescuable(chain, { anchored: true, rates: [0] }),
    { policy: "immediate" },
    eventually,
  );
  chain.mine([chain.pay(await feeScript(owner), 200_000n), vault.trigger]);
  const first = (await vault.step("rescue.broadcast")).data.childTxid;
  const standing = (...children) => children.map((txid) => chain.mempool.has(txid));
  esplora.relay.estimate = 30;
  await leader.kill();
  const second = (await vault.step("rescue.bumped")).data.childTxid;
  expect(standing(first, second)).toEqual([false, true]);
  chain.mineEmpty(1);
  const third = (await vault.step("rescue.bumped", 1)).data.childTxid;
  expect(standing(second, third)).toEqual([false, true]);
  chain.mine();
  await vault.reaches("rescued");
});

test("an instance that is started without --notify does not silence one that has it", async () => {
  const { chain, phone, flags, serve } = await programStage();
  const [database, hook] = [await newDatabase(), await started(new Hook())];
  await serve([...flags, "--database", database, "--notify", hook.target], { env });
  const forgetful = await serve([...flags, "--database", database], { env });
  expect(forgetful.stdout).toContain("of an earlier --notify");
  const vault = await phone.watch(chain.newVault());
  chain.broadcast(vault.trigger);
  expect((await eventually(() => hook.bodies[0])).data.txid).toBe(vault.trigger.txid);
});
