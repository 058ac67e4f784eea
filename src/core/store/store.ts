import { type Kysely, type RawBuilder, sql } from "kysely";
import type { z } from "zod";
import { codeOf } from "../../lib/errors.ts";
import type { Runtime } from "../scheduler/loop.ts";
import { parseColumn } from "./columns.ts";
import type { Schema } from "./schema.ts";

export type Engine = "sqlite" | "postgres";

/** A connection to query, inside a transaction or not. */
export type Db = Kysely<Schema>;

/** Tells another part, maybe in another process, that there is work for it. */
export const NOTICES = [
  "outbox",
  "lookbacks",
  "events",
  "rescues",
  "wallets",
  "spends",
  "gas",
  "backlog",
  "evidence",
  "partners",
] as const;
export type Notice = (typeof NOTICES)[number];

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
  /**
   * Runs `work` in one transaction, which is on disk when the promise resolves. After a deadlock
   * `work` is run again.
   */
  write<T>(work: (tx: Tx) => Promise<T>): Promise<T>;
  /** Calls `listener` at each notice until `signal` aborts. A notice can be lost: poll as well. */
  on(notice: Notice, signal: AbortSignal, listener: () => void): void;
}

/** What background work runs with. In a job that `lead` runs, writes fail once leadership is lost. */
export interface Context extends Runtime {
  store: Store;
}

export interface DatabaseFile {
  path: string;
  /** Of the file that is open, which need no longer be the one at `path`. */
  inode: number;
  /** Calls `listener` whenever a query runs into a damaged page. */
  onCorruption(listener: () => void): void;
  /** A transaction that may edit the schema table. */
  repair(work: (tx: Tx) => Promise<void>): Promise<void>;
  vacuum(): Promise<void>;
}

/** The store, with what only the code that opened it needs. */
export interface Database extends Store {
  /**
   * Runs `job` whenever this instance is the leader for `post`, until the runtime's signal aborts.
   */
  lead(post: string, runtime: Runtime, job: (context: Context) => Promise<unknown>): Promise<void>;
  /** How many instances use the database now, this one included. */
  instances(): number;
  /** Why the last write failed, if the database was at fault and none has succeeded since. */
  writeFailure(): string | undefined;
  /** Present on PostgreSQL. From then on, the store stops working if the data's key is changed. */
  expectKey?(fingerprint: string): void;
  /** Present on SQLite, whose file is ours to look after. */
  file?: DatabaseFile;
  close(): Promise<void>;
}

/** A consistent view of a database that may be in use. */
export interface Snapshot {
  engine: Engine;
  db: Db;
  rows(table: string): AsyncIterable<Record<string, unknown>[]>;
  close(): Promise<void>;
}

export async function readSetting(db: Db, name: string): Promise<string | undefined> {
  const query = db.selectFrom("settings").select("value").where("name", "=", name);
  return (await query.executeTakeFirst())?.value;
}

export async function readJson<T>(
  db: Db,
  name: string,
  schema: z.ZodType<T>,
): Promise<T | undefined> {
  const text = (await readSetting(db, name)) ?? "null";
  return parseColumn(schema.nullable(), text, `the setting ${name}`) ?? undefined;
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

/** A table `list` with one column, `value`. One parameter carries it, which is far quicker than many. */
export function numberList(engine: Engine, values: number[]): RawBuilder<unknown> {
  if (engine === "sqlite") return sql`json_each(${JSON.stringify(values)}) as list`;
  return sql`unnest(${`{${values}}`}::bigint[]) as list (value)`;
}

/** Likewise, a row for each number of each list, with the columns `lists.key` and `list.value`. */
export function numberLists(engine: Engine, lists: Record<number, number[]>): RawBuilder<unknown> {
  const each = sql.raw(engine === "sqlite" ? "json_each" : "json_array_elements_text");
  return sql`json_each(${JSON.stringify(lists)}) as lists, ${each}(lists.value) as list`;
}

/** The key of a PostgreSQL advisory lock. Towers in other schemas of one database get other keys. */
export function lockKey(name: string): RawBuilder<number> {
  return sql`hashtext(coalesce(current_schema(), '') || ${`/belfry/${name}`})`;
}

/** Waits until no other transaction holds `name`, and holds it to the end. SQLite has one writer anyway. */
export async function takeLock(tx: Tx, name: string): Promise<void> {
  if (tx.engine === "postgres")
    await sql`select pg_advisory_xact_lock(${lockKey(name)})`.execute(tx.db);
}

/** A write that first takes the "events" lock, which wallet ledgers and the audit log share. */
export function writeUnderLock<T>(store: Store, work: (tx: Tx) => Promise<T>): Promise<T> {
  return store.write(async (tx) => {
    await takeLock(tx, "events");
    return work(tx);
  });
}

/** PostgreSQL's code for it. The whole transaction is then run again. */
export const DEADLOCK = "40P01";

/** If `work` fails, only its own writes are undone, and its error is returned. */
export async function withSavepoint(
  { db }: Tx,
  work: () => Promise<void>,
): Promise<{ error: unknown } | undefined> {
  await sql`savepoint feature`.execute(db);
  let failure: { error: unknown } | undefined;
  try {
    await work();
  } catch (error) {
    if (codeOf(error) === DEADLOCK) throw error;
    // This fails when the transaction itself is lost, as on a full disk.
    await sql`rollback to savepoint feature`.execute(db).catch(() => Promise.reject(error));
    failure = { error };
  }
  await sql`release savepoint feature`.execute(db);
  return failure;
}

/** Whether the database itself reported this error. */
export function isDatabaseError(error: unknown): boolean {
  return error instanceof Error && ("severity" in error || "errcode" in error);
}
