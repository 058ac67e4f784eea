// `key_index` can be derived from `key_sets`. A missing row means a theft without an alert.
import { sql } from "kysely";
import { groupBy, yieldIfBusy } from "../../../lib/batches.ts";
import type { Store, Tx } from "../../store/store.ts";
import { requestLookBacks } from "../follow/lookback-queue.ts";
import { entriesOf } from "./key-index.ts";
import { unpackKeys } from "./keys.ts";

const SETS_PER_PAGE = 50;

type Reader = Pick<Tx, "db" | "engine">;

async function setsAfter({ db }: Reader, after: number) {
  const rows = await db
    .selectFrom("key_sets")
    .innerJoin("watches", "watches.id", "watch_id")
    .select(["key_sets.id", "txids", "outpoints", "network"])
    .where("key_sets.id", ">", after)
    .orderBy("key_sets.id")
    .limit(SETS_PER_PAGE)
    .execute();
  return rows.map(({ id, network, ...packed }) => ({ id, network, ...unpackKeys(packed) }));
}

type StoredSet = Awaited<ReturnType<typeof setsAfter>>[number];

const missingEntries = ({ engine }: Reader, sets: StoredSet[]) =>
  sql<{ key_set_id: number }>`select * from (${entriesOf(engine, sets)}) as wanted
    where not exists (select 1 from key_index as present
      where present.fingerprint = wanted.fingerprint and present.key_set_id = wanted.key_set_id)`;

/** Fills an index that has just been emptied. */
export async function refillKeyIndex(tx: Tx): Promise<void> {
  for (let sets = await setsAfter(tx, 0); sets.length > 0; ) {
    await sql`insert into key_index (fingerprint, key_set_id) ${entriesOf(tx.engine, sets)}`.execute(
      tx.db,
    );
    await yieldIfBusy();
    sets = await setsAfter(tx, sets.at(-1)?.id ?? 0);
  }
}

/** Adds what the index lacks, and looks back for what that may have let by. Returns how many sets it mended. */
export async function completeKeyIndex(store: Store, signal: AbortSignal): Promise<number> {
  let mended = 0;
  for (let after = 0; !signal.aborted; ) {
    const sets = await setsAfter(store, after);
    if (sets.length === 0) break;
    if ((await missingEntries(store, sets).execute(store.db)).rows.length > 0)
      mended += await store.write((tx) => completePage(tx, after));
    after = sets.at(-1)?.id ?? 0;
  }
  return mended;
}

/** It reads the sets again, since one may only have been deleted. */
async function completePage(tx: Tx, after: number): Promise<number> {
  const sets = await setsAfter(tx, after);
  const { rows } = await sql<{ key_set_id: number }>`
    insert into key_index (fingerprint, key_set_id) ${missingEntries(tx, sets)}
    returning key_set_id`.execute(tx.db);
  const mended = sets.filter(({ id }) => rows.some(({ key_set_id }) => key_set_id === id));
  const byNetwork = [...groupBy(mended, ({ network }) => network)];
  await requestLookBacks(
    tx,
    byNetwork.map(([network, watches]) => ({ network, watches })),
  );
  return mended.length;
}
