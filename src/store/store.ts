import { type Kysely, type RawBuilder, sql } from "kysely";
import type { Engine } from "./migrations/migration.ts";
import type { Schema } from "./schema.ts";

/** A connection to query, inside a transaction or not. */
export type Db = Kysely<Schema>;

/** Tells another part, maybe in another process, that there is work for it. */
export type Notice = "outbox" | "lookbacks";

/** A connection inside a write transaction. */
export interface Tx {
  engine: Engine;
  db: Db;
  /** Delivered if, and after, the transaction commits. */
  announce(notice: Notice): void;
}

export interface Store {
  engine: Engine;
  /** For reading what is committed. It never waits for a writer. */
  db: Db;
  /** Runs `work` in one transaction, which is on disk when the promise resolves. */
  write<T>(work: (tx: Tx) => Promise<T>): Promise<T>;
  /** Calls `listener` at each notice until `signal` aborts. */
  on(notice: Notice, signal: AbortSignal, listener: () => void): void;
  close(): Promise<void>;
}

export async function readSetting(db: Db, name: string): Promise<string | undefined> {
  const query = db.selectFrom("settings").select("value").where("name", "=", name);
  return (await query.executeTakeFirst())?.value;
}

export async function writeSetting(tx: Tx, name: string, value: string): Promise<void> {
  await tx.db
    .insertInto("settings")
    .values({ name, value })
    .onConflict((conflict) => conflict.column("name").doUpdateSet({ value }))
    .execute();
}

/** Views a stored blob as a Buffer. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** A table with one column, `value`. One parameter carries it, which is far quicker than many. */
export function numberList(_engine: Engine, values: number[]): RawBuilder<unknown> {
  return sql`json_each(${JSON.stringify(values)})`;
}
