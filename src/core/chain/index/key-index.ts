import { type RawBuilder, sql } from "kysely";
import { batches, groupBy, inBatches } from "../../../lib/batches.ts";
import type { Hash } from "../../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import type { Outpoint } from "../../../lib/bitcoin/transaction.ts";
import type { Purpose } from "../../store/schema.ts";
import {
  type Db,
  type Engine,
  numberList,
  numberLists,
  type Store,
  type Tx,
} from "../../store/store.ts";
import type { Keys, SeenTx, WatchedItem } from "../sources/source.ts";
import { packKeys, unpackKeys } from "./keys.ts";

const FINGERPRINTS_PER_QUERY = 2000;
const KEYS_PER_INSERT = 1000;

/** Keys that are added to one watch together. */
export interface KeySet extends Keys {
  watchId: number;
  /** The commitment that the triggers have to spend in order to count. */
  parent: Hash | undefined;
}

/** A transaction that has a watch's txid, or spends its output. */
export interface Match {
  watchId: number;
  purpose: Purpose;
  transaction: SeenTx;
  /** The watch's outputs that it spends. */
  spent: Outpoint[];
  parent: Hash | undefined;
}

// Keys are random, so each insert dirties a page of the index of its own. Indexing 48 bits of a
// key makes the index a third of the size, and the whole keys are appended elsewhere.
// These two functions are part of the stored format.
const ofTxid = (txid: Hash): number => Number.parseInt(txid.slice(0, 12), 16) - 2 ** 47;
export const ofOutpoint = (point: Outpoint): number =>
  point.readIntBE(0, 6) + point.readUInt32LE(32);

/** Adds keys to watches. Returns what was new to each. `blank` watches have no keys yet. */
export async function addKeys<Given extends KeySet>(
  tx: Tx,
  sets: Given[],
  blank = new Set<number>(),
): Promise<Given[]> {
  const older = [...new Set(sets.map(({ watchId }) => watchId))].filter((id) => !blank.has(id));
  const rows = await inBatches(older, (ids) =>
    tx.db.selectFrom("key_sets").selectAll().where("watch_id", "in", ids).execute(),
  );
  const known = groupBy(
    rows.map((row) => ({ watchId: row.watch_id, ...unpackKeys(row) })),
    (set) => set.watchId,
  );
  const fresh: KeySet[] = [];
  const added: Given[] = [];
  for (const given of sets) {
    const earlier = known.get(given.watchId) ?? [];
    const set = { ...given, ...earlier.reduce<Keys>(without, given) };
    if (set.txids.length + set.outpoints.length === 0) continue;
    known.set(set.watchId, [...earlier, set]);
    fresh.push(set);
    // The vault's output goes along even when it is not new, as it makes the look-back cheap.
    added.push({ ...given, txids: set.txids });
  }
  const largest = Math.max(...fresh.map(({ txids }) => txids.length), 1);
  for await (const batch of batches(fresh, Math.ceil(KEYS_PER_INSERT / largest)))
    await storeKeySets(tx, batch);
  return added;
}

/** Stores sets as they are, whatever their watches hold already. */
export async function storeKeySets({ db, engine }: Tx, sets: KeySet[]): Promise<void> {
  const rows = sets.map((set) => ({
    watch_id: set.watchId,
    parent: set.parent ?? null,
    ...packKeys(set),
  }));
  const inserted = await db.insertInto("key_sets").values(rows).returning("id").execute();
  // Ids are given out in the order of the rows, though they need not come back in it.
  const ids = inserted.map(({ id }) => id).sort((a, b) => a - b);
  const entries = entriesOf(
    engine,
    sets.map((set, n) => ({ ...set, id: ids[n] as number })),
  );
  await sql`insert into key_index (fingerprint, key_set_id) ${entries}`.execute(db);
}

/** A query for the rows that these sets should have in `key_index`. */
export function entriesOf(engine: Engine, sets: (Keys & { id: number })[]): RawBuilder<unknown> {
  const lists = sets.map((set) => [set.id, fingerprintsOf(set)]);
  return sql`select cast(list.value as bigint) as fingerprint, cast(lists.key as bigint) as key_set_id
    from ${numberLists(engine, Object.fromEntries(lists))}`;
}

export function removeKeys(tx: Tx, watchIds: number[]): Promise<void> {
  return removeKeySets(tx, "watch_id", watchIds);
}

export async function removeKeySets(
  { db }: Tx,
  by: "id" | "watch_id",
  ids: number[],
): Promise<void> {
  const sets = await db.deleteFrom("key_sets").where(by, "in", ids).returningAll().execute();
  for (const set of sets) {
    await db
      .deleteFrom("key_index")
      .where("fingerprint", "in", fingerprintsOf(unpackKeys(set)))
      .where("key_set_id", "=", set.id)
      .execute();
  }
}

/** What to ask a server about these watches: their coins, or the triggers of those that have none. */
export async function itemsOfWatches(
  db: Db,
  watchIds: number[],
  most: number,
): Promise<WatchedItem[]> {
  const sets = db.selectFrom("key_sets").select(["watch_id", "outpoints"]).orderBy("watch_id");
  // A watch's triggers can be many, so they are read only where they are needed.
  const coins = await inBatches(watchIds, (ids) =>
    sets.where("watch_id", "in", ids).where(sql`length(outpoints)`, ">", 0).execute(),
  );
  const items: WatchedItem[] = coins
    .flatMap(({ outpoints }) => unpackKeys({ outpoints, txids: Buffer.of() }).outpoints)
    .map((outpoint) => ({ outpoint }));
  const withCoins = new Set(coins.map(({ watch_id }) => watch_id));
  const triggers: Hash[][] = [];
  let count = items.length;
  for await (const ids of batches(
    watchIds.filter((id) => !withCoins.has(id)),
    100,
  )) {
    if (count >= most) break;
    for (const row of await sets.select("txids").where("watch_id", "in", ids).execute()) {
      const { txids } = unpackKeys(row);
      triggers.push(txids);
      count += txids.length;
    }
  }
  const fewestFirst = triggers.sort((a, b) => a.length - b.length).flat();
  return [...items, ...fewestFirst.map((txid) => ({ txid }))].slice(0, most);
}

/** The listed triggers of the watches that hold these coins. */
export async function triggersSpending(
  store: Store,
  network: NetworkName,
  coins: Outpoint[],
): Promise<Hash[]> {
  if (coins.length === 0) return [];
  const matches = await findMatches(store, network, [{ txid: "0".repeat(64), spends: coins }]);
  const ids = matches.filter(({ purpose }) => purpose === "vault").map(({ watchId }) => watchId);
  const sets = await inBatches(ids, (some) =>
    store.db.selectFrom("key_sets").selectAll().where("watch_id", "in", some).execute(),
  );
  return sets.flatMap((set) => unpackKeys(set).txids);
}

/** By txid, the watches that seem to list it. Only fingerprints are compared, so this is not for alerts. */
export async function watchesListing(
  db: Db,
  txids: Hash[],
): Promise<(txid: Hash | undefined) => number[]> {
  const rows = await inBatches([...new Set(txids.map(ofTxid))], (some) =>
    db
      .selectFrom("key_index")
      .innerJoin("key_sets", "key_sets.id", "key_set_id")
      .select(["fingerprint", "watch_id"])
      .where("fingerprint", "in", some)
      .execute(),
  );
  const found = groupBy(rows, ({ fingerprint }) => fingerprint);
  return (txid) => (txid ? (found.get(ofTxid(txid)) ?? []) : []).map(({ watch_id }) => watch_id);
}

function fingerprintsOf({ txids, outpoints }: Keys): number[] {
  return [...new Set([...txids.map(ofTxid), ...outpoints.map(ofOutpoint)])];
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
  const fingerprints: number[] = [];
  const owners: SeenTx[] = [];
  for (const transaction of transactions) {
    fingerprints.push(ofTxid(transaction.txid));
    for (const spent of transaction.spends ?? []) fingerprints.push(ofOutpoint(spent));
    while (owners.length < fingerprints.length) owners.push(transaction);
  }
  const query = async (batch: number[]) => {
    const { rows } = await sql<{ fingerprint: number; key_set_id: number }>`
      select fingerprint, key_set_id
      from ${numberList(engine, batch)} cross join key_index where fingerprint = list.value`.execute(
      db,
    );
    return rows;
  };
  // In order, each query stays within one stretch of the index.
  const sorted = Array.from(Float64Array.from(fingerprints).sort());
  const entries = await inBatches(sorted, query, FINGERPRINTS_PER_QUERY);
  if (entries.length === 0) return [];
  const suspects = new Map(entries.map(({ fingerprint }) => [fingerprint, [] as SeenTx[]]));
  for (const [n, owner] of owners.entries()) suspects.get(fingerprints[n] as number)?.push(owner);
  const bySet = groupBy(entries, (entry) => entry.key_set_id);
  // Fingerprints can collide, so the whole key is compared.
  return inBatches([...bySet.keys()], async (ids) => {
    const sets = await db
      .selectFrom("key_sets")
      .innerJoin("watches", "watches.id", "key_sets.watch_id")
      .selectAll("key_sets")
      .select(["network", "purpose"])
      .where("key_sets.id", "in", ids)
      .execute();
    return sets
      .filter((set) => set.network === network)
      .flatMap((set) => {
        const keys = unpackKeys(set);
        const candidates = new Set(
          bySet.get(set.id)?.flatMap(({ fingerprint }) => suspects.get(fingerprint) ?? []),
        );
        return [...candidates].flatMap((transaction): Match[] => {
          const { watch_id: watchId, purpose } = set;
          const spent = spentAmong(transaction, keys.outpoints);
          const match = { watchId, purpose, transaction, spent, parent: undefined };
          if (spent.length > 0) return [match];
          // A hint is stored as a txid, but has only the part of it that is indexed.
          const listed =
            purpose === "hint"
              ? keys.txids.some((hint) => ofTxid(hint) === ofTxid(transaction.txid))
              : keys.txids.includes(transaction.txid);
          return listed ? [{ ...match, parent: set.parent ?? undefined }] : [];
        });
      });
  });
}

function spentAmong({ spends = [] }: SeenTx, outpoints: Outpoint[]): Outpoint[] {
  return spends.filter((spent) => outpoints.some((point) => point.equals(spent)));
}
