import { ALERTS_KEPT_FOR, end } from "../../core/alerts/index.ts";
import { requestLookBacks } from "../../core/chain/follow/lookback-queue.ts";
import { addKeys, removeKeys } from "../../core/chain/index/key-index.ts";
import { createWatches } from "../../core/chain/index/watches.ts";
import type { Keys } from "../../core/chain/sources/source.ts";
import { type Db, type Tx, takeLock } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Millis } from "../../lib/clock.ts";
import { watchesOf } from "./views.ts";

export interface NewVault extends Keys {
  workspaceId: number;
  network: NetworkName;
  name: string;
  /** The commitment that its triggers have to spend, when commitments are enforced. */
  parent: Hash | undefined;
  /** Set when the triggers are known to spend the first outpoint. */
  committed: boolean;
}

/**
 * Spends of one coin are rivals, and share an alert. Spends of two are not, and an answer to the
 * one must not cover the other. So each coin gets a watch, and so do triggers that may be for any.
 */
function divide({ txids, outpoints }: Keys): Keys[] {
  if (outpoints.length <= 1) return [{ txids, outpoints }];
  const coins = outpoints.map((point) => ({ txids: [], outpoints: [point] }));
  return txids.length > 0 ? [...coins, { txids, outpoints: [] }] : coins;
}

/**
 * Returns the vault's id. `spent` is the quota that the caller has used, which orders the look-back
 * queue.
 */
export async function createVault(
  tx: Tx,
  vault: NewVault,
  spent: number,
  now: Millis,
): Promise<number> {
  const { network, parent } = vault;
  const shares = divide(vault);
  const ids = await createWatches(tx, network, shares.length, now);
  const id = ids[0] as number;
  await tx.db.updateTable("watches").set({ vault_id: id }).where("id", "in", ids).execute();
  const row = { watch_id: id, workspace_id: vault.workspaceId, name: vault.name };
  await tx.db.insertInto("vaults").values(row).execute();
  const sets = shares.map((keys, n) => ({ ...keys, watchId: ids[n] as number, parent }));
  await addKeys(tx, sets, new Set(ids));
  // An unspent coin rules out the triggers listed with it only if they are known to spend it.
  const apart = ({ txids, outpoints }: Keys): Keys[] => [
    { txids: [], outpoints },
    { txids, outpoints: [] },
  ];
  const watches = vault.committed ? shares : shares.flatMap(apart);
  await requestLookBacks(tx, [{ network, watches, spent }]);
  return id;
}

/**
 * Gives a vault one more watch. It has no keys, so it alerts only on hits that its caller records.
 */
export async function addKeylessWatch(
  tx: Tx,
  vaultId: number,
  network: NetworkName,
  now: Millis,
): Promise<number> {
  const [id = 0] = await createWatches(tx, network, 1, now);
  await tx.db.updateTable("watches").set({ vault_id: vaultId }).where("id", "=", id).execute();
  return id;
}

/**
 * Stops watching a vault. Its alerts and events stay: a thief must not be able to erase them. Returns
 * its latest alert's id, if it has one.
 */
export async function deleteVault(tx: Tx, id: number, now: Millis): Promise<number | null> {
  await takeLock(tx, "events");
  const watchIds = [...(await watchesOf(tx.db, [id])).keys()];
  const alerts = await tx.db
    .selectFrom("alerts")
    .select(["id", "watch_id", "txid"])
    .where("watch_id", "in", watchIds)
    .where("superseded_at", "is", null)
    .execute();
  if (alerts.length === 0) {
    await erase(tx, id);
    return null;
  }
  await tx.db.updateTable("vaults").set({ deleted_at: now }).where("watch_id", "=", id).execute();
  const tripped = new Set(alerts.map(({ watch_id }) => watch_id));
  await removeKeys(tx, [0, ...watchIds.filter((watchId) => !tripped.has(watchId))]);
  // An alert has to see its spend confirm, or it would call it dropped. A tree's watches have no keys.
  await addKeys(
    tx,
    alerts.map(({ watch_id, txid }) => {
      return { watchId: watch_id, txids: [txid], outpoints: [], parent: undefined };
    }),
  );
  return Math.max(...alerts.map((alert) => alert.id));
}

/** Those of these watches whose vault was deleted. */
export async function watchesOfDeleted(db: Db, watchIds: number[]): Promise<Set<number>> {
  if (watchIds.length === 0) return new Set();
  const rows = await db
    .selectFrom("watches")
    .innerJoin("vaults", "vaults.watch_id", "watches.vault_id")
    .select("id")
    .where("id", "in", watchIds)
    .where("deleted_at", "is not", null)
    .execute();
  return new Set(rows.map(({ id }) => id));
}

/** Erases one vault that was deleted long ago, and returns how many that was. */
export async function eraseDeletedVault(tx: Tx, now: Millis): Promise<number> {
  const vault = await tx.db
    .selectFrom("vaults")
    .select("watch_id")
    .where("deleted_at", "<", now - ALERTS_KEPT_FOR)
    .limit(1)
    .executeTakeFirst();
  if (vault) await erase(tx, vault.watch_id);
  return vault ? 1 : 0;
}

async function erase(tx: Tx, id: number): Promise<void> {
  const { db } = tx;
  const watchIds = [...(await watchesOf(db, [id])).keys()];
  const alerts = db.selectFrom("alerts").select("id").where("watch_id", "in", watchIds);
  const alertIds = (await alerts.execute()).map((alert) => alert.id);
  await end(tx, "vault.triggered", alertIds, "over");
  await db.deleteFrom("sightings").where("alert_id", "in", alerts).execute();
  await db.deleteFrom("alerts").where("watch_id", "in", watchIds).execute();
  await removeKeys(tx, watchIds);
  await db.deleteFrom("vaults").where("watch_id", "=", id).execute();
  await db.deleteFrom("watches").where("id", "in", watchIds).execute();
}
