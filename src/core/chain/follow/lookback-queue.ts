import type { Selectable } from "kysely";
import { batches } from "../../../lib/batches.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import type { Schema } from "../../store/schema.ts";
import type { Db, Tx } from "../../store/store.ts";
import { packKeys } from "../index/keys.ts";
import type { Keys } from "../sources/source.ts";

export type LookBackRow = Selectable<Schema["lookbacks"]>;

/** The `source` of a row that has not been handed to the sources yet. */
export const UNASSIGNED = "";

/** The `source` of the rows that ask one source to read its recent blocks again. */
export const replayOf = (source: string): string => `${source} (replay)`;

/** The `source` of the rows that wait for a source to reach our tip, and are then asked again. */
export const heldFor = (source: string): string => `${source} (held)`;

/** Triggers that are looked up one by one go in rows of this many, each finished for good. */
const TXIDS_PER_ROW = 10;

/** In requests. An outpoint answers for all the triggers that spend it. */
export const costOf = ({ outpoints, txids }: Keys): number => outpoints.length || txids.length;

export interface LookBackRequest {
  network: NetworkName;
  watches: Keys[];
  /** How many triggers its asker has added lately. */
  spent?: number;
}

/**
 * Queues a check for spends that happened before these watches were stored. The cheapest rows go
 * first, and each costs as much as all that its asker has had before. So a flood from one asker
 * waits behind everyone else.
 */
export async function requestLookBacks(tx: Tx, requests: LookBackRequest[]): Promise<void> {
  const rows = requests.flatMap(({ network, watches, spent = 0 }) => {
    let cost = spent;
    return watches.flatMap(divide).map((keys) => {
      cost += costOf(keys);
      return { network, source: UNASSIGNED, cost, ...packKeys(keys) };
    });
  });
  for await (const batch of batches(rows)) {
    await tx.db.insertInto("lookbacks").values(batch).execute();
    tx.announce("lookbacks");
  }
}

function divide(keys: Keys): Keys[] {
  if (keys.outpoints.length > 0) return [keys];
  return Array.from({ length: Math.ceil(keys.txids.length / TXIDS_PER_ROW) }, (_, n) => ({
    txids: keys.txids.slice(n * TXIDS_PER_ROW, (n + 1) * TXIDS_PER_ROW),
    outpoints: [],
  }));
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

export async function reassign(tx: Tx, rows: LookBackRow[], source: string): Promise<void> {
  const ids = rows.map((row) => row.id);
  await tx.db.updateTable("lookbacks").set({ source }).where("id", "in", ids).execute();
}
