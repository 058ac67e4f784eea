import { sql } from "kysely";
import { batches, groupBy, inBatches } from "../base/batches.ts";
import type { Hash } from "../bitcoin/bytes.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import type { Outpoint } from "../bitcoin/transaction.ts";
import { packKeys, unpackKeys } from "../chain/keys.ts";
import type { Keys, SeenTx } from "../chain/source.ts";
import { numberList, type Store, type Tx } from "../store/store.ts";

const FINGERPRINTS_PER_QUERY = 2000;

/** Keys that are added to one watch together. */
export interface KeySet extends Keys {
  watchId: number;
  /** The commitment that the triggers have to spend in order to count. */
  parent: Hash | undefined;
}

/** A transaction that has a watch's txid, or spends its output. */
export interface Match {
  watchId: number;
  transaction: SeenTx;
  parent: Hash | undefined;
}

// Keys are random, so each insert dirties a page of the index of its own. Indexing 48 bits of a
// key makes the index a third of the size, and the whole keys are appended elsewhere.
// These two functions are part of the stored format.
const ofTxid = (txid: Hash): number => Number.parseInt(txid.slice(0, 12), 16) - 2 ** 47;
const ofOutpoint = (point: Outpoint): number => point.readIntBE(0, 6) + point.readUInt32LE(32);

/** Adds keys to watches. Returns what was new to each. `blank` watches have no keys yet. */
export async function addKeys(tx: Tx, sets: KeySet[], blank = new Set<number>()): Promise<Keys[]> {
  const older = [...new Set(sets.map(({ watchId }) => watchId))].filter((id) => !blank.has(id));
  const rows = await inBatches(older, (ids) =>
    tx.db.selectFrom("key_sets").selectAll().where("watch_id", "in", ids).execute(),
  );
  const stored = groupBy(rows, (row) => row.watch_id);
  const added: Keys[] = [];
  for await (const batch of batches(sets, 50)) {
    for (const { watchId: watch_id, parent = null, ...given } of batch) {
      const earlier = stored.get(watch_id) ?? [];
      const fresh = earlier.map(unpackKeys).reduce(without, given);
      if (fresh.txids.length + fresh.outpoints.length === 0) continue;
      const row = { watch_id, parent, ...packKeys(fresh) };
      const insert = tx.db.insertInto("key_sets").values(row).returning("id");
      const { id } = await insert.executeTakeFirstOrThrow();
      const fingerprints = new Set([
        ...fresh.txids.map(ofTxid),
        ...fresh.outpoints.map(ofOutpoint),
      ]);
      await sql`insert into key_index (fingerprint, key_set_id)
        select value, ${id} from ${numberList(tx.engine, [...fingerprints])}`.execute(tx.db);
      stored.set(watch_id, [...earlier, { ...row, id }]);
      // The vault's output goes along even when it is not new, as it makes the look-back cheap.
      added.push({ txids: fresh.txids, outpoints: given.outpoints });
    }
  }
  return added;
}

function without(keys: Keys, known: Keys): Keys {
  const txids = new Set(known.txids);
  return {
    txids: keys.txids.filter((txid) => !txids.has(txid)),
    outpoints: keys.outpoints.filter((point) => !known.outpoints.some((old) => old.equals(point))),
  };
}

/** Looks up the txids of transactions, and the outputs that they spend. */
export async function findMatches(
  { db, engine }: Store,
  network: NetworkName,
  transactions: SeenTx[],
): Promise<Match[]> {
  const fingerprintsOf = ({ txid, spends = [] }: SeenTx): number[] => [
    ofTxid(txid),
    ...spends.map(ofOutpoint),
  ];
  const query = async (batch: number[]) => {
    const { rows } = await sql<{ fingerprint: number; key_set_id: number }>`
      select fingerprint, key_set_id from key_index
      where fingerprint in (select value from ${numberList(engine, batch)})`.execute(db);
    return rows;
  };
  const entries = await inBatches(
    transactions.flatMap(fingerprintsOf),
    query,
    FINGERPRINTS_PER_QUERY,
  );
  if (entries.length === 0) return [];

  const setsOf = groupBy(entries, (entry) => entry.fingerprint);
  const suspects = transactions.flatMap((transaction) =>
    fingerprintsOf(transaction)
      .filter((fingerprint) => setsOf.has(fingerprint))
      .flatMap((fingerprint) => setsOf.get(fingerprint) ?? [])
      .map(({ key_set_id }) => ({ key_set_id, transaction })),
  );
  const bySet = groupBy(suspects, (suspect) => suspect.key_set_id);
  // A fingerprint only raises suspicion. The whole key decides.
  return inBatches([...bySet.keys()], async (ids) => {
    const sets = await db
      .selectFrom("key_sets")
      .innerJoin("watches", "watches.id", "key_sets.watch_id")
      .selectAll("key_sets")
      .select("network")
      .where("key_sets.id", "in", ids)
      .execute();
    return sets
      .filter((set) => set.network === network)
      .flatMap((set) => {
        const keys = unpackKeys(set);
        const candidates = new Set(bySet.get(set.id)?.map(({ transaction }) => transaction));
        return [...candidates].flatMap((transaction): Match[] => {
          const match = { watchId: set.watch_id, transaction, parent: undefined };
          if (spendsAny(transaction, keys.outpoints)) return [match];
          const listed = keys.txids.includes(transaction.txid);
          return listed ? [{ ...match, parent: set.parent ?? undefined }] : [];
        });
      });
  });
}

function spendsAny({ spends = [] }: SeenTx, outpoints: Outpoint[]): boolean {
  return spends.some((spent) => outpoints.some((point) => point.equals(spent)));
}
