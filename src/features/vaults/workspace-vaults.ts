import { requestLookBacks } from "../../core/chain/follow/lookback-queue.ts";
import { addKeys, removeKeys } from "../../core/chain/index/key-index.ts";
import { createWatches } from "../../core/chain/index/watches.ts";
import type { Keys } from "../../core/chain/sources/source.ts";
import { cancelReminders } from "../../core/delivery/messages.ts";
import type { Tx } from "../../core/store/store.ts";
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

/** Returns the vault's id. `spent` is what its asker has had lately, for the look-back's queue. */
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
  // A look-back lets an unspent coin speak for the triggers beside it, which takes a commitment.
  const apart = ({ txids, outpoints }: Keys): Keys[] => [
    { txids: [], outpoints },
    { txids, outpoints: [] },
  ];
  const watches = vault.committed ? shares : shares.flatMap(apart);
  await requestLookBacks(tx, [{ network, watches, spent }]);
  return id;
}

/** Gives a vault one more watch. It has no keys, and rings only when it is told to. */
export async function addBell(
  tx: Tx,
  vaultId: number,
  network: NetworkName,
  now: Millis,
): Promise<number> {
  const [id = 0] = await createWatches(tx, network, 1, now);
  await tx.db.updateTable("watches").set({ vault_id: vaultId }).where("id", "=", id).execute();
  return id;
}

/** Its events stay, as the record of what happened. */
export async function deleteVault(tx: Tx, id: number): Promise<void> {
  const { db } = tx;
  const watchIds = [...(await watchesOf(db, [id])).keys()];
  const alerts = db.selectFrom("alerts").select("id").where("watch_id", "in", watchIds);
  await cancelReminders(
    tx,
    (await alerts.execute()).map((alert) => alert.id),
  );
  await db.deleteFrom("sightings").where("alert_id", "in", alerts).execute();
  await db.deleteFrom("alerts").where("watch_id", "in", watchIds).execute();
  await removeKeys(tx, watchIds);
  await db.deleteFrom("vaults").where("watch_id", "=", id).execute();
  await db.deleteFrom("watches").where("id", "in", watchIds).execute();
}
