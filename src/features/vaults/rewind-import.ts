import { existsSync } from "node:fs";
import { join } from "node:path";
import { openAlerts } from "../../core/alerts/index.ts";
import { resumeAt } from "../../core/chain/follow/blocks.ts";
import { requestLookBacks } from "../../core/chain/follow/lookback-queue.ts";
import { addKeys } from "../../core/chain/index/key-index.ts";
import { createWatches } from "../../core/chain/index/watches.ts";
import { PRIORITY } from "../../core/delivery/outbox.ts";
import { admitDevices, type Device } from "../../core/delivery/push/devices.ts";
import type { Runtime } from "../../core/scheduler/loop.ts";
import type { Secret } from "../../core/store/secret.ts";
import {
  readSetting,
  type Store,
  type Tx,
  takeLock,
  writeSetting,
} from "../../core/store/store.ts";
import { groupBy } from "../../lib/batches.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { normalizeTxid } from "../../lib/bitcoin/bytes.ts";
import { NETWORK_NAMES, type NetworkName } from "../../lib/bitcoin/networks.ts";
import { type Outpoint, outpoint } from "../../lib/bitcoin/transaction.ts";
import { type Millis, SECOND } from "../../lib/clock.ts";
import { reasonOf, SetupError } from "../../lib/errors.ts";
import { storable } from "../../lib/text.ts";
import { addSightings } from "./alerts.ts";
import { namedAlerts, newsOf } from "./announcements.ts";
import { claimCommitment } from "./commitments.ts";
import { queuePushes } from "./phones.ts";
import {
  type RewindData,
  type RewindRegistration,
  type RewindTrigger,
  readRewindFile,
} from "./rewind-file.ts";
import { finalHeight } from "./rules.ts";

/** Rewind Watchtower itself starts this far below its last block, in case of a reorg. */
const OVERLAP = 4;

export interface ImportParts extends Runtime {
  store: Store;
  secret: Secret;
  folder: string;
}

interface Import {
  tx: Tx;
  network: NetworkName;
  data: RewindData;
  now: Millis;
}

type Trigger = RewindTrigger & { txid: Hash };

/** Takes over each of Rewind Watchtower's files in the folder: once, and wholly or not at all. */
export async function importRewindFiles(parts: ImportParts): Promise<void> {
  const { store, folder, clock, log, secret } = parts;
  for (const network of NETWORK_NAMES) {
    const path = join(folder, `watchtower.${network}.sqlite`);
    const marker = `imported:${network}`;
    if (!existsSync(path) || (await readSetting(store.db, marker))) continue;
    let data: RewindData;
    try {
      data = readRewindFile(path);
    } catch (error) {
      throw new SetupError(
        `Cannot import ${path} (${reasonOf(error)}). It was left untouched. Repair it, or move it away to start without its vaults.`,
      );
    }
    const counts = await store.write(async (tx) => {
      await takeLock(tx, "setup");
      if (await readSetting(tx.db, marker)) return undefined;
      await writeSetting(tx, marker, new Date(clock.now()).toISOString());
      return importData({ tx, network, data, now: clock.now() }, secret);
    });
    if (!counts) continue; // Another instance was first.
    log.info(
      counts,
      `Imported ${path}: ${counts.registrations} registrations, ${counts.triggers} triggers, ${counts.commitments} commitments, ${counts.open} open and ${counts.acknowledged} acknowledged alerts. The original is untouched.`,
    );
    if (counts.unusable > 0) {
      log.warn(
        `${counts.unusable} of its triggers are not txids, and can never match. They were left out.`,
      );
    }
  }
}

async function importData(job: Import, secret: Secret) {
  const { tx, network, data, now } = job;
  const triggers = [...data.triggersByVault.values()].flat();
  const usable = triggers.filter(({ txid }) => normalizeTxid(txid)).length;
  const counts = { registrations: 0, triggers: usable, commitments: 0, open: 0, acknowledged: 0 };
  if (data.lastHeight > 0) await resumeAt(tx, network, data.lastHeight - OVERLAP);
  for (const { txid: given, vaultId } of data.commitments) {
    const txid = normalizeTxid(given);
    if (txid && (await claimCommitment(tx, network, txid, storable(vaultId)))) counts.commitments++;
  }
  const commitments = groupBy(data.commitments, ({ vaultId }) => vaultId);
  for (const row of data.registrations) {
    const own = (data.triggersByVault.get(row.vaultId) ?? []).flatMap((trigger) => {
      const txid = normalizeTxid(trigger.txid);
      return txid ? [{ ...trigger, txid }] : [];
    });
    const devices = await admitDevices(tx, secret, [row.pushToken], now);
    const { id: deviceId } = devices.get(row.pushToken) as Device;
    const { watchId, isNew } = await importRegistration(job, row, deviceId);
    const outputs = (commitments.get(row.vaultId) ?? []).flatMap(({ txid: given }) => {
      const txid = normalizeTxid(given);
      return txid ? [outpoint(txid, 0)] : [];
    });
    await importTriggers(job, watchId, own, outputs);
    const alert = isNew ? await importAlert(job, watchId, row, own) : undefined;
    counts.registrations++;
    if (alert) counts[alert]++;
  }
  return { ...counts, unusable: triggers.length - usable };
}

/** A registration that the device has made with Belfry since is newer, and stays. */
async function importRegistration(
  { tx, network, now }: Import,
  row: RewindRegistration,
  deviceId: number,
): Promise<{ watchId: number; isNew: boolean }> {
  const identity = { device_id: deviceId, network, vault_id: storable(row.vaultId) };
  const known = await tx.db
    .selectFrom("registrations")
    .select("watch_id")
    .where((eb) => eb.and(identity))
    .executeTakeFirst();
  if (known) return { watchId: known.watch_id, isNew: false };
  const [watchId] = (await createWatches(tx, network, 1, now)) as [number];
  await tx.db
    .insertInto("registrations")
    .values({
      ...identity,
      watch_id: watchId,
      vault_number: row.vaultNumber,
      wallet_uuid: storable(row.walletUUID),
      wallet_name: storable(row.walletName),
      watchtower_id: storable(row.watchtowerId),
      locale: storable(row.locale),
    })
    .execute();
  return { watchId, isNew: true };
}

async function importTriggers(
  { tx, network }: Import,
  watchId: number,
  triggers: Trigger[],
  vaultOutputs: Outpoint[],
) {
  const byCommitment = groupBy(triggers, ({ commitmentTxid }) => normalizeTxid(commitmentTxid));
  const additions = [...byCommitment].map(([parent, group]) => ({
    watchId,
    parent,
    txids: group.map(({ txid }) => txid),
    outpoints: parent ? [outpoint(parent, 0)] : [],
  }));
  const paid = { watchId, parent: undefined, txids: [], outpoints: vaultOutputs };
  await requestLookBacks(tx, [{ network, watches: await addKeys(tx, [...additions, paid]) }]);
}

async function importAlert(
  { tx, network, data, now }: Import,
  watchId: number,
  row: RewindRegistration,
  triggers: Trigger[],
): Promise<"open" | "acknowledged" | undefined> {
  const final = triggers.find(({ status }) => status === "irreversible");
  const seen = triggers.filter(({ status }) => status === "reversible");
  const wasPushed = row.attemptCount > 0;
  // An alert whose spend has vanished no longer says which trigger it was about.
  const trigger = final ?? seen[0] ?? (wasPushed ? triggers[0] : undefined);
  if (!trigger) return undefined;
  // Rewind Watchtower let an acknowledgement that came before any push silence the vault for good.
  const acknowledged = wasPushed && row.acknowledged > 0;
  const firstAt = row.firstAttemptAt * SECOND || now;
  const vanished = !final && seen.length === 0;
  const { id } = await tx.db
    .insertInto("alerts")
    .values({
      watch_id: watchId,
      network,
      txid: trigger.txid,
      first_detected_at: firstAt,
      spend: final ? "confirmed" : vanished ? "missing" : "pending",
      // The file does not say which block; the look-back corrects this.
      block_height: final ? finalHeight(data.lastHeight) : null,
      hearsay: 0,
      present_height: vanished ? 0 : data.lastHeight,
      attempts: row.attemptCount,
      last_sent_at: wasPushed ? row.lastAttemptAt * SECOND || firstAt : null,
      acknowledged_at: acknowledged ? now : null,
      answered_at: acknowledged ? now : null,
    })
    .returning("id")
    .executeTakeFirstOrThrow();
  await addSightings(
    tx,
    seen.map(({ txid }) => ({ alert_id: id, txid, block_hash: "" })),
  );
  await queuePushes(tx, [id], PRIORITY.past);
  if (!acknowledged) {
    const alert = await namedAlerts(tx.db).where("alerts.id", "=", id).executeTakeFirstOrThrow();
    await openAlerts(tx, [newsOf(alert, { type: "vault.triggered" }, firstAt)], now);
  }
  return acknowledged ? "acknowledged" : "open";
}
