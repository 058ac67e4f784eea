// Finding damaged pages in a SQLite file, and replacing the trees that they are part of.
import { DatabaseSync } from "@photostructure/sqlite";
import { sql } from "kysely";
import { yieldIfBusy } from "../../lib/batches.ts";
import { reasonOf } from "../../lib/errors.ts";
import type { Tx } from "./store.ts";

export const RESTORE_ADVICE =
  'Check the disk, and load a backup into a new --db-folder with "belfry restore <file>".';

export function isCorruption(error: unknown): boolean {
  return /disk image is malformed|file is not a database|malformed database/.test(reasonOf(error));
}

/** The tables that are damaged, or one of whose indexes is. A new connection has no page in its cache. */
export async function damagedTables(path: string): Promise<string[]> {
  const connection = new DatabaseSync(path, { readOnly: true, timeout: 5000 });
  function unlessCorrupt<T>(read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      if (isCorruption(error)) return undefined;
      throw error;
    }
  }
  try {
    const query = "select name from sqlite_schema where type = 'table'";
    const tables = unlessCorrupt(() => connection.prepare(query).all()) ?? [];
    const damaged: string[] = [];
    // Checking the schema checks the list of free pages too.
    for (const table of ["sqlite_schema", ...tables.map(({ name }) => String(name))]) {
      const check = `pragma integrity_check("${table}")`;
      if (unlessCorrupt(() => connection.prepare(check).get())?.integrity_check !== "ok")
        damaged.push(table);
      await yieldIfBusy();
    }
    return damaged;
  } finally {
    connection.close();
  }
}

export const DAMAGED_TABLES = { url: import.meta.url, work: damagedTables };

/**
 * Gives an index, or a table without rowids, a new and empty tree. SQLite cannot drop a damaged one,
 * because it has to walk it first. The old pages are left unused.
 */
export async function emptyTree({ db }: Tx, name: string): Promise<void> {
  await sql`create table spare_tree (key primary key) without rowid`.execute(db);
  await sql`pragma writable_schema = on`.execute(db);
  try {
    await sql`update sqlite_schema
      set rootpage = (select rootpage from sqlite_schema where name = 'spare_tree')
      where name = ${name}`.execute(db);
    await sql`delete from sqlite_schema where name = 'spare_tree'`.execute(db);
  } finally {
    await sql`pragma writable_schema = reset`.execute(db);
  }
}

/** Makes a table's indexes again from its rows. It throws if the rows themselves are damaged. */
export async function rebuildIndexes(tx: Tx, table: string): Promise<void> {
  const { rows } = await sql<{ name: string }>`
    select name from sqlite_schema where type = 'index' and tbl_name = ${table}`.execute(tx.db);
  for (const { name } of rows) {
    await emptyTree(tx, name);
    await sql`reindex ${sql.id(name)}`.execute(tx.db);
  }
}
