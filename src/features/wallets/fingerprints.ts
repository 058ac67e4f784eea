import { type Selectable, sql } from "kysely";
import type { Schema } from "../../core/store/schema.ts";
import { numberList, type Tx } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";

const PER_QUERY = 2000;

export type Reader = Pick<Tx, "db" | "engine">;

type Indexed = "wallet_scripts" | "wallet_coins" | "wallet_inputs" | "wallet_peers";

/**
 * The rows with any of these fingerprints. Fingerprints can collide, so the caller checks each row.
 */
export function lookUp<Table extends Indexed>(
  { db, engine }: Reader,
  table: Table,
  fingerprints: number[],
): Promise<Selectable<Schema[Table]>[]> {
  const sorted = Array.from(Float64Array.from(new Set(fingerprints)).sort());
  const query = async (batch: number[]) => {
    const { rows } = await sql<Selectable<Schema[Table]>>`
      select found.* from ${numberList(engine, batch)} cross join ${sql.table(table)} as found
      where found.fingerprint = list.value`.execute(db);
    return rows;
  };
  return inBatches(sorted, query, PER_QUERY);
}

/** Which of a whole block's fingerprints are in any of these tables. */
export async function present(
  { db, engine }: Reader,
  tables: Indexed[],
  fingerprints: number[],
): Promise<Set<number>> {
  const tests = tables.map(
    (table) => sql`exists (select 1 from ${sql.table(table)} where fingerprint = list.value)`,
  );
  const query = async (batch: number[]) => {
    const { rows } = await sql<{ value: number }>`
      select list.value from ${numberList(engine, batch)} where ${sql.join(tests, sql` or `)}`.execute(
      db,
    );
    return rows.map(({ value }) => value);
  };
  return new Set(await inBatches(fingerprints, query, PER_QUERY));
}
