import type { Selectable } from "kysely";
import { batches } from "../base/batches.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import { OUTPOINT_SIZE } from "../bitcoin/transaction.ts";
import type { Schema } from "../store/schema.ts";
import { asBuffer, type Db, type Tx } from "../store/store.ts";
import type { Keys } from "./source.ts";

export type LookBackRow = Selectable<Schema["lookbacks"]>;

/** The `source` of a row that has not been handed to the sources yet. */
export const UNASSIGNED = "";

/** The `source` of the rows that ask one source to read its recent blocks again. */
export const replayOf = (source: string): string => `${source} (replay)`;

/** Queues a check for spends that happened before these watches were stored. */
export async function requestLookBacks(
  tx: Tx,
  network: NetworkName,
  watches: Keys[],
): Promise<void> {
  const rows = watches.map(({ txids, outpoints }) => ({
    network,
    source: UNASSIGNED,
    // Cheap ones go first, so that a flood of long trigger lists holds up no real vault.
    cost: outpoints.length || txids.length,
    txids: Buffer.from(txids.join(""), "hex"),
    outpoints: Buffer.concat(outpoints),
  }));
  for await (const batch of batches(rows)) {
    await tx.db.insertInto("lookbacks").values(batch).execute();
    tx.announce("lookbacks");
  }
}

export function nextLookBacks(
  db: Db,
  network: NetworkName,
  source: string,
  limit: number,
): Promise<LookBackRow[]> {
  return db
    .selectFrom("lookbacks")
    .selectAll()
    .where("network", "=", network)
    .where("source", "=", source)
    .orderBy("cost")
    .orderBy("id")
    .limit(limit)
    .execute();
}

export async function finishLookBacks(tx: Tx, rows: LookBackRow[]): Promise<void> {
  for await (const ids of batches(rows.map((row) => row.id))) {
    await tx.db.deleteFrom("lookbacks").where("id", "in", ids).execute();
  }
}

export function keysOf(row: LookBackRow): Keys {
  return {
    txids: split(row.txids, 32).map((txid) => txid.toString("hex")),
    outpoints: split(row.outpoints, OUTPOINT_SIZE),
  };
}

function split(bytes: Uint8Array, size: number): Buffer[] {
  const all = asBuffer(bytes);
  return Array.from({ length: all.length / size }, (_, n) =>
    all.subarray(n * size, (n + 1) * size),
  );
}
