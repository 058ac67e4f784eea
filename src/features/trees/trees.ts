import type { Selectable, Updateable } from "kysely";
import { z } from "zod";
import { parseColumn } from "../../core/store/columns.ts";
import type { Schema } from "../../core/store/schema.ts";
import { type Db, type Tx, takeLock } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";

/** A sharded vault's row. */
export type TreeRow = Selectable<Schema["trees"]>;

/** The planner imports a curve library, so it is loaded only once a tree needs it. */
export const planner = () => import("../../lib/planner/index.ts");

/** All but those that are half stored or half deleted. */
export function attachedTrees(db: Db) {
  return db.selectFrom("trees").selectAll().where("state", "!=", "detached");
}

/** Reads a tree for a change. Nobody else changes any until the transaction ends. */
export async function lockTree(
  tx: Tx,
  by: "id" | "watch_id",
  id: number,
): Promise<TreeRow | undefined> {
  await takeLock(tx, "events");
  return attachedTrees(tx.db).where(by, "=", id).executeTakeFirst();
}

export async function amend(
  tx: Tx,
  treeRow: TreeRow,
  changes: Updateable<Schema["trees"]>,
): Promise<TreeRow> {
  await tx.db.updateTable("trees").set(changes).where("id", "=", treeRow.id).execute();
  return { ...treeRow, ...changes };
}

/** The trees that may have something to send. */
export function busyTrees(db: Db, network: NetworkName): Promise<TreeRow[]> {
  const moving = db.selectFrom("tree_moves").select("tree_id").where("pending", "=", 1);
  const pushed = db.selectFrom("tree_pushes").select("tree_id");
  return attachedTrees(db)
    .where("network", "=", network)
    .where("state", "!=", "closed")
    .where((eb) =>
      eb.or([eb("state", "!=", "armed"), eb("id", "in", moving), eb("id", "in", pushed)]),
    )
    .orderBy("id")
    .execute();
}

const coinList = z.array(z.string());

/** The coins that a move has been seen to spend, as `txid:vout`. */
export function spentCoins(column = "[]"): string[] {
  return parseColumn(coinList, column, "tree_moves.coins");
}

/** The name under which a push claims fee coins. */
export const holderOf = (treeId: number, txid: string): string => `tree ${treeId} ${txid}`;

/** Names the tree that needs this vault, if any does. */
export async function treeOver(db: Db, vaultId: number): Promise<string | undefined> {
  const row = await db
    .selectFrom("trees")
    .select("id")
    .where("vault_id", "=", vaultId)
    .executeTakeFirst();
  return row && `Tree ${row.id}`;
}

/** Those of these vaults that a tree needs. */
export async function treeVaultsAmong(db: Db, vaultIds: number[]): Promise<number[]> {
  const query = db.selectFrom("trees").select("vault_id");
  const rows = await inBatches(vaultIds, (ids) => query.where("vault_id", "in", ids).execute());
  return rows.map(({ vault_id }) => vault_id);
}
