import { chmodSync, copyFileSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { DatabaseSync } from "@photostructure/sqlite";
import { expect, test } from "vitest";
import { PracticeChain } from "../../../src/demo/index.ts";
import { outpoint, parseTransaction } from "../../../src/lib/bitcoin/transaction.ts";
import { HOUR } from "../../../src/lib/clock.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { DATA, testWithData } from "../../../testkit/needs.ts";
import { tempFolder } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

const FILE = "watchtower.regtest.sqlite";
const LAST_HEIGHT = 38;

function sample(name) {
  const entry = JSON.parse(readFileSync(`${DATA}/rewind-db/contents.json`, "utf8"))[name];
  const raw = Buffer.from(entry.triggerHex, "hex");
  return {
    ...entry,
    name: entry.pushToken.slice(18, -1),
    trigger: { ...parseTransaction(raw), raw },
  };
}

function copySample(folder) {
  copyFileSync(`${DATA}/rewind-db/${FILE}`, join(folder, FILE));
  chmodSync(join(folder, FILE), 0o600);
}

/** Copies the sample with `sql` applied, but only in its WAL, as a crash would leave it. */
function copyWithWal(folder, sql) {
  const elsewhere = tempFolder();
  copySample(elsewhere);
  const db = new DatabaseSync(join(elsewhere, FILE));
  db.exec(sql);
  for (const name of [FILE, `${FILE}-wal`]) copyFileSync(join(elsewhere, name), join(folder, name));
  db.close();
}

const originals = (folder) =>
  readdirSync(folder)
    .filter((name) => name.startsWith("watchtower."))
    .map((name) => [name, readFileSync(join(folder, name), "hex")]);

/** Moves in an hour after the sample's alerts, on a chain that holds their triggers. */
async function moveIn(prepare = ({ folder }) => copySample(folder)) {
  const chain = new PracticeChain({ height: 29 });
  chain.mine([sample("alerted").trigger, sample("acknowledged").trigger]);
  chain.mineEmpty(LAST_HEIGHT - chain.height);
  const clock = new TestClock(sample("alerted").firstDetectedAt * 1000 + HOUR);
  const world = await startTower({ chain, clock, before: prepare });
  const phoneOf = (name) => world.newPhone(sample(name).name);
  return Object.assign(world, { phoneOf });
}

testWithData("imports the sample: open alerts go on, acknowledged ones stay quiet", async () => {
  const { chain, expo, logs, phoneOf, pass } = await moveIn();
  expect(logs).toContainEqual(
    expect.stringContaining(
      "3 registrations, 64 triggers, 0 commitments, 1 open and 1 acknowledged",
    ),
  );
  const { vaultId, firstDetectedAt, triggerTxid: txid } = sample("alerted");
  const open = { vaultId, firstDetectedAt, txid, walletName: "Savings" };
  expect(await phoneOf("alerted").notifications()).toMatchObject([{ ...open, attemptCount: 1 }]);
  expect(await phoneOf("acknowledged").notifications()).toEqual([]);
  expect(expo.delivered).toEqual([]);

  await pass(5 * HOUR);
  expect(expo.delivered).toMatchObject([{ data: { ...open, attemptCount: 2 } }]);
  chain.broadcast(sample("waiting").trigger);
  expect((await phoneOf("waiting").nextPush()).body).toContain("«Ahorros de José»");
});

testWithData("scans every block since the old tower's last", async () => {
  const { chain, esplora, phoneOf } = await moveIn(({ chain, folder }) => {
    copySample(folder);
    chain.mine([sample("waiting").trigger]);
    chain.mineEmpty(80);
  });
  expect(phoneOf("waiting").pushes).toMatchObject([
    { data: { txid: sample("waiting").triggerTxid } },
  ]);
  expect(esplora.requests).toContain(`/block/${chain.blocks[LAST_HEIGHT - 4].hash}/raw`);
});

testWithData("imports a leftover WAL, once, and leaves the originals untouched", async () => {
  const vault = new PracticeChain({ seed: "wal" }).newVault();
  let before;
  const { chain, folder, newPhone, phoneOf, logs, stop, start, settle } = await moveIn(
    ({ folder }) => {
      copyWithWal(
        folder,
        `insert into notifications (pushToken, vaultId, walletUUID, walletName, vaultNumber, watchtowerId)
         values ('ExponentPushToken[late]', 'late', 'u', 'Late', 2, 'w');
       insert into vault_txids values ('${vault.trigger.txid.toUpperCase()}', 'late', 'unchecked', '${vault.commitment.txid}');
       insert into vault_txids values ('txid1', 'late', 'unchecked', null);
       insert into commitments (txid, vaultId) values ('${vault.commitment.txid}', 'late');`,
      );
      before = originals(folder);
    },
  );
  await phoneOf("alerted").acknowledge(sample("alerted"));
  await stop();
  await start();
  await settle();
  expect(logs.filter((line) => line.startsWith("Imported"))).toEqual([
    expect.stringContaining("4 registrations, 65 triggers, 1 commitments"),
  ]);
  expect(logs).toContainEqual(expect.stringContaining("1 of its triggers are not txids"));
  expect(await phoneOf("alerted").notifications()).toEqual([]);
  expect(originals(folder)).toEqual(before);

  const unlisted = chain.spend(outpoint(vault.commitment.txid, 0));
  chain.mine([unlisted]);
  expect((await newPhone("late").nextPush()).data).toMatchObject({
    txid: unlisted.txid,
    vaultNumber: 2,
  });
});

testWithData(
  "an acknowledgement that the old tower took before any alert silences nothing",
  async () => {
    const { chain, phoneOf } = await moveIn(({ folder }) =>
      copyWithWal(folder, "update notifications set acknowledged = 1"),
    );
    chain.broadcast(sample("waiting").trigger);
    expect((await phoneOf("waiting").nextPush()).data.attemptCount).toBe(1);
  },
);

test("a damaged file stops the start with its name, and is left as it was", async () => {
  const { folder, stop, start } = await startTower();
  await stop();
  writeFileSync(join(folder, FILE), "not a database ".repeat(100));
  const before = originals(folder);
  await expect(start()).rejects.toThrow(/Cannot import .*watchtower\.regtest\.sqlite.*untouched/);
  expect(originals(folder)).toEqual(before);
});
