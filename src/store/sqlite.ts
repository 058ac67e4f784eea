import { EventEmitter } from "node:events";
import { closeSync, openSync } from "node:fs";
import { join } from "node:path";
import { DatabaseSync, type DatabaseSyncInstance } from "@photostructure/sqlite";
import { Kysely, sql } from "kysely";
import { reasonOf, SetupError } from "../base/errors.ts";
import { migrate, refuseNewerSchema } from "./migrate.ts";
import type { Schema } from "./schema.ts";
import { sqliteDialect } from "./sqlite-dialect.ts";
import type { Db, Notice, Store, Tx } from "./store.ts";

export const DATABASE_FILE = "belfry.sqlite";

const WRITER = [
  // A registration that got its 200 has to survive a power cut.
  "pragma synchronous = full",
  // Each new key rewrites a whole page of the index, so small pages mean less to write.
  "pragma page_size = 2048",
  "pragma wal_autocheckpoint = 3000",
  "pragma cache_size = -16000",
  "pragma temp_store = memory",
].join(";");

/** Opens the database in `folder`, which must exist, and keeps other towers out of it. */
export async function openSqlite(folder: string): Promise<Store> {
  const path = join(folder, DATABASE_FILE);
  const connections = [lockFolder(folder)];
  const connect = (pragmas: string): Db => {
    const connection = new DatabaseSync(path, { timeout: 2000 });
    connections.unshift(connection);
    connection.exec(pragmas);
    return new Kysely<Schema>({ dialect: sqliteDialect(connection) });
  };
  const closeAll = (): void => {
    for (const connection of connections) connection.close();
  };

  try {
    closeSync(openSync(path, "a", 0o600));
    const writer = connect(WRITER);
    await refuseNewerSchema(writer);
    await sql`pragma journal_mode = wal`.execute(writer);
    await sql`pragma journal_size_limit = 67108864`.execute(writer);
    const store = sqliteStore(writer, connect("pragma query_only = on"), closeAll);
    await store.write((tx) => migrate(tx));
    return store;
  } catch (error) {
    closeAll();
    if (error instanceof SetupError) throw error;
    throw new SetupError(`Cannot open ${path} (${reasonOf(error)}).`);
  }
}

function sqliteStore(writer: Db, reader: Db, closeAll: () => void): Store {
  const notices = new EventEmitter().setMaxListeners(0);
  return {
    engine: "sqlite",
    db: reader,
    // Kysely lends its one SQLite connection to one caller at a time, in order of arrival.
    write: <T>(work: (tx: Tx) => Promise<T>) =>
      writer.connection().execute(async (db) => {
        const announced = new Set<Notice>();
        await sql`begin immediate`.execute(db);
        try {
          const announce = (notice: Notice): void => void announced.add(notice);
          const result = await work({ engine: "sqlite", db, announce });
          await sql`commit`.execute(db);
          for (const notice of announced) notices.emit(notice);
          return result;
        } catch (error) {
          // After a full disk SQLite has rolled back already, and objects to doing it twice.
          await Promise.allSettled([sql`rollback`.execute(db)]);
          throw error;
        }
      }),
    on(notice, signal, listener) {
      notices.on(notice, listener);
      signal.addEventListener("abort", () => notices.off(notice, listener));
    },
    close: () => writer.connection().execute(async () => closeAll()),
  };
}

/** The system drops this lock when the process dies, so none is ever left behind. */
function lockFolder(folder: string): DatabaseSyncInstance {
  let lock: DatabaseSyncInstance | undefined;
  try {
    lock = new DatabaseSync(join(folder, "belfry.lock"));
    lock.exec("pragma journal_mode = memory; begin exclusive");
    return lock;
  } catch (error) {
    lock?.close();
    throw new SetupError(
      reasonOf(error).includes("locked")
        ? `The folder ${folder} is in use by another Belfry. Stop that one, or choose another --db-folder.`
        : `Cannot write to the folder ${folder} (${reasonOf(error)}). Choose another --db-folder.`,
    );
  }
}
