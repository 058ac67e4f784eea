import { EventEmitter } from "node:events";
import { closeSync, existsSync, openSync, statSync } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { join } from "node:path";
import { DatabaseSync, type DatabaseSyncInstance } from "@photostructure/sqlite";
import { Kysely, type KyselyPlugin, sql } from "kysely";
import { yieldIfBusy } from "../../lib/batches.ts";
import { reasonOf, SetupError } from "../../lib/errors.ts";
import { prepareFolder } from "../../lib/files.ts";
import { refuseNewerSchema } from "./migrate.ts";
import type { Schema } from "./schema.ts";
import { Checkpoints } from "./sqlite-checkpoints.ts";
import { isCorruption, RESTORE_ADVICE } from "./sqlite-damage.ts";
import { sqliteDialect } from "./sqlite-dialect.ts";
import type { Database, Db, Notice, Snapshot, Tx } from "./store.ts";

export const sqlitePath = (folder: string): string => join(folder, "belfry.sqlite");

export class FolderInUse extends SetupError {}

const WRITER = [
  // Not FULL, because `write` syncs the WAL itself, off the event loop.
  "pragma synchronous = normal",
  // Each new key rewrites a whole page of the index, so small pages mean less to write.
  "pragma page_size = 2048",
  // A backstop: `Checkpoints` normally comes first.
  "pragma wal_autocheckpoint = 30000",
  "pragma cache_size = -16000",
  "pragma temp_store = memory",
].join(";");

/** SQLite answers at once, so a loop of queries would otherwise never let an alert through. */
const BREATHING: KyselyPlugin = {
  transformQuery: ({ node }) => node,
  async transformResult({ result }) {
    await yieldIfBusy();
    return result;
  },
};

const kyselyOver = (connection: DatabaseSyncInstance, failed?: (error: unknown) => void): Db =>
  new Kysely<Schema>({
    dialect: sqliteDialect(connection),
    log: failed && ((event) => (event.level === "error" ? failed(event.error) : undefined)),
  });

/** Opens the database in `folder`, as it is, and keeps other towers out of it. `ifEmpty` may throw. */
export async function openSqlite(folder: string, ifEmpty = (): void => {}): Promise<Database> {
  prepareFolder(folder);
  const path = sqlitePath(folder);
  const connections = [lockFolder(folder)];
  const faults = new EventEmitter();
  const connect = (pragmas: string): Db => {
    const connection = new DatabaseSync(path, { timeout: 2000 });
    connections.unshift(connection);
    connection.exec(pragmas);
    return kyselyOver(connection, (error) => isCorruption(error) && faults.emit("corruption"));
  };
  const closeAll = (): void => {
    for (const connection of connections) connection.close();
  };

  try {
    if (!statSync(path, { throwIfNoEntry: false })?.size) ifEmpty();
    // Only when new: closing any descriptor of a file drops all of this process's locks on it.
    if (!existsSync(path)) closeSync(openSync(path, "a", 0o600));
    const writer = connect(WRITER);
    const [writing] = connections;
    await refuseNewerSchema({ engine: "sqlite", db: writer });
    await sql`pragma journal_mode = wal`.execute(writer);
    await sql`pragma journal_size_limit = 67108864`.execute(writer);
    const reader = connect("pragma query_only = on").withPlugin(BREATHING);
    // The first read creates the WAL, which then stays for as long as we are connected.
    await sql`select count(*) from sqlite_master`.execute(writer);
    const wal = await open(`${path}-wal`, "r+");
    const defend = (active: boolean): void => writing?.enableDefensive(active);
    return sqliteDatabase({ path, writer, reader, wal, faults, defend, closeAll });
  } catch (error) {
    closeAll();
    if (error instanceof SetupError) throw error;
    const advice = isCorruption(error) ? ` ${RESTORE_ADVICE}` : "";
    throw new SetupError(`Cannot open ${path} (${reasonOf(error)}).${advice}`);
  }
}

interface Connections {
  path: string;
  writer: Db;
  reader: Db;
  wal: FileHandle;
  faults: EventEmitter;
  /** Sets the writer's defensive flag, under which no statement can edit the schema table. */
  defend(active: boolean): void;
  closeAll(): void;
}

function sqliteDatabase(connections: Connections): Database {
  const { path, writer, reader, wal, faults, defend, closeAll } = connections;
  const notices = new EventEmitter().setMaxListeners(0);
  const checkpoints = new Checkpoints(path, (work) => writer.connection().execute(work));
  let failure: string | undefined;

  // Kysely lends its one SQLite connection to one caller at a time, in order of arrival.
  const commit = <T>(work: (tx: Tx) => Promise<T>): Promise<T> =>
    writer.connection().execute(async (db) => {
      const announced = new Set<Notice>();
      const announce = (notice: Notice): void => void announced.add(notice);
      try {
        await sql`begin immediate`.execute(db);
        const result = await work({ engine: "sqlite", db, announce });
        const { rows } = await sql<{ changes: number }>`select total_changes() as changes`.execute(
          db,
        );
        await sql`commit`.execute(db);
        checkpoints.committed(rows[0]?.changes ?? 0);
        for (const notice of announced) notices.emit(notice);
        return result;
      } catch (error) {
        // After a full disk SQLite has rolled back already, and objects to doing it twice.
        await Promise.allSettled([sql`rollback`.execute(db)]);
        throw error;
      }
    });

  const database: Database = {
    engine: "sqlite",
    db: reader,
    async write(work) {
      try {
        const result = await commit(work);
        // A registration that got its 200 has to survive a power cut.
        await wal.datasync();
        failure = undefined;
        return result;
      } catch (error) {
        if (/disk|locked|readonly|EIO/.test(reasonOf(error))) failure = reasonOf(error);
        throw error;
      }
    },
    on(notice, signal, listener) {
      notices.on(notice, listener);
      signal.addEventListener("abort", () => notices.off(notice, listener));
    },
    // The lock on the folder has made this process the only candidate.
    lead: async (_, runtime, job) => void (await job({ ...runtime, store: database })),
    instances: () => 1,
    writeFailure: () => failure,
    file: {
      path,
      inode: statSync(path).ino,
      onCorruption: (listener) => void faults.on("corruption", listener),
      repair: (work) =>
        database.write((tx) => {
          defend(false);
          return work(tx).finally(() => defend(true));
        }),
      vacuum: async () => void (await sql`vacuum`.execute(writer)),
    },
    async close() {
      await checkpoints.close();
      await writer.connection().execute(async (db) => {
        // After a clean stop the one file holds everything, for whoever copies just that.
        await Promise.allSettled([sql`pragma wal_checkpoint(truncate)`.execute(db)]);
        closeAll();
      });
      await wal.close();
    },
  };
  return database;
}

/** Reads beside a running tower, without its lock. */
export function snapshotSqlite(folder: string): Snapshot {
  const path = sqlitePath(folder);
  if (!existsSync(path)) throw new SetupError(`There is no ${path}. Check --db-folder.`);
  const connection = new DatabaseSync(path, { readOnly: true, timeout: 5000 });
  connection.exec("begin");
  return {
    engine: "sqlite",
    db: kyselyOver(connection),
    async *rows(table) {
      const batch: Record<string, unknown>[] = [];
      for (const row of connection.prepare(`select * from "${table}"`).iterate()) {
        if (batch.push(row) === 500) yield batch.splice(0);
      }
      if (batch.length > 0) yield batch;
    },
    close: async () => connection.close(),
  };
}

/**
 * One short transaction while a tower holds the folder. The tower gets no notice, and finds it by
 * polling.
 */
export async function visitSqlite<T>(folder: string, work: (tx: Tx) => Promise<T>): Promise<T> {
  const connection = new DatabaseSync(sqlitePath(folder), { timeout: 10_000 });
  try {
    connection.exec("pragma synchronous = full; begin immediate");
    const result = await work({ engine: "sqlite", db: kyselyOver(connection), announce() {} });
    connection.exec("commit");
    return result;
  } finally {
    connection.close();
  }
}

/** One transaction on an empty database in a temporary file, which is gone even after a crash. */
export async function inScratchSqlite<T>(work: (tx: Tx) => Promise<T>): Promise<T> {
  const connection = new DatabaseSync("");
  try {
    connection.exec("pragma temp_store = file; pragma cache_size = -16000; begin");
    const result = await work({ engine: "sqlite", db: kyselyOver(connection), announce() {} });
    connection.exec("commit");
    return result;
  } finally {
    connection.close();
  }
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
    if (reasonOf(error).includes("locked")) {
      throw new FolderInUse(
        `The folder ${folder} is in use by another Belfry. Stop that one, or choose another --db-folder.`,
      );
    }
    throw new SetupError(
      `Cannot write to the folder ${folder} (${reasonOf(error)}). Choose another --db-folder.`,
    );
  }
}
