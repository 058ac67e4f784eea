import type { Selectable, Updateable } from "kysely";
import type { Schema } from "../store/schema.ts";
import { type Db, type Tx, takeTurn } from "../store/store.ts";

/** A guarded tree's row. */
export type Guarded = Selectable<Schema["trees"]>;

/** It brings a curve library along, which a tower without a tree never loads. */
export const planner = () => import("../planner/index.ts");

/** Reads a tree for a change. Nobody else changes any until the transaction ends. */
export async function lockTree(
  tx: Tx,
  by: "id" | "watch_id",
  id: number,
): Promise<Guarded | undefined> {
  await takeTurn(tx, "events");
  return tx.db.selectFrom("trees").selectAll().where(by, "=", id).executeTakeFirst();
}

export async function amend(
  tx: Tx,
  guarded: Guarded,
  changes: Updateable<Schema["trees"]>,
): Promise<Guarded> {
  await tx.db.updateTable("trees").set(changes).where("id", "=", guarded.id).execute();
  return { ...guarded, ...changes };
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
