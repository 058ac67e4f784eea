import { EventEmitter } from "node:events";
import { sql } from "kysely";
import { SECOND, sleep, systemClock } from "../../lib/clock.ts";
import { codeOf, reasonOf, SetupError } from "../../lib/errors.ts";
import {
  NOTICE_CHANNEL,
  openPool,
  openSession,
  patientConfig,
  type Session,
  SILENCE_LIMIT,
  servingConfig,
  transact,
} from "./postgres-connection.ts";
import { campaign, type LeaderOptions } from "./postgres-leader.ts";
import {
  type Database,
  type Db,
  lockKey,
  NOTICES,
  type Notice,
  readSetting,
  type Snapshot,
  type Store,
  type Tx,
} from "./store.ts";

/** The first with `idle_session_timeout`. */
const OLDEST_VERSION = 14;
const POOL_SIZE = 10;

/** Why a server that answers may still refuse to write, by SQLSTATE. */
const REFUSALS: Record<string, string> = {
  "25006": "it is read-only",
  "42501": "permission denied",
  "53100": "the disk is full",
  "53200": "it is out of memory",
  "58030": "an I/O error",
  XX000: "an internal error",
};

async function openPatiently(url: string): Promise<Session> {
  let session: Session;
  try {
    session = await openSession(patientConfig(url));
  } catch (error) {
    throw new SetupError(
      `Cannot reach PostgreSQL at ${new URL(url).host || "its socket"} (${reasonOf(error)}). Check --database.`,
    );
  }
  const { rows } = await sql<{ version: number; encoding: string }>`select
    current_setting('server_version_num')::int / 10000 as version,
    current_setting('server_encoding') as encoding`.execute(session.db);
  const { version = 0, encoding = "" } = rows[0] ?? {};
  if (version >= OLDEST_VERSION && ["UTF8", "SQL_ASCII"].includes(encoding)) return session;
  session.close();
  throw new SetupError(
    `This PostgreSQL is version ${version}, in ${encoding}. Belfry needs ${OLDEST_VERSION} or later, in UTF8.`,
  );
}

/** One transaction that may take any time, for a migration or a restore. */
export async function maintainPostgres<T>(url: string, work: (tx: Tx) => Promise<T>): Promise<T> {
  const session = await openPatiently(url);
  try {
    // An instance that froze here would keep every other from starting.
    await sql`set idle_in_transaction_session_timeout = '1min'`.execute(session.db);
    return await transact(session.db, work, () => {});
  } finally {
    session.close();
  }
}

/** Keeps every instance out until the transaction ends. Returns false if one is running. */
export async function excludeInstances({ db }: Tx): Promise<boolean> {
  const attempt = sql<{
    won: boolean;
  }>`select pg_try_advisory_xact_lock(0, ${lockKey("instance")}) as won`;
  if (!(await attempt.execute(db)).rows[0]?.won) return false;
  await sql`lock table settings in access exclusive mode`.execute(db);
  return true;
}

export async function snapshotPostgres(url: string): Promise<Snapshot> {
  const { client, db, close } = await openPatiently(url);
  await sql`begin isolation level repeatable read read only`.execute(db);
  return {
    engine: "postgres",
    db,
    async *rows(table) {
      await sql`declare copying no scroll cursor for select * from ${sql.table(table)}`.execute(db);
      for (;;) {
        const { rows } = await client.query("fetch 500 from copying");
        if (rows.length === 0) break;
        yield rows;
      }
      await sql`close copying`.execute(db);
    },
    close: async () => close(),
  };
}

export function servePostgres(url: string): Database {
  const pool = openPool({ ...servingConfig(url), max: POOL_SIZE });
  const notices = new EventEmitter().setMaxListeners(0);
  const heard = (notice: Notice): void => void notices.emit(notice);
  const closing = new AbortController();
  let instances = 1;
  let failure: string | undefined;
  let fingerprint: string | undefined;
  // An instance that was cut off while the key was rotated would seal values that nobody can open,
  // and honour the old key's tokens. The read waits for a rotation, which locks the table.
  const checkKey = async (db: Db): Promise<void> => {
    if (!fingerprint || fingerprint === (await readSetting(db, "key"))) return;
    failure = "the secret key was changed, so this instance has to be restarted with the new one";
    pool.close();
    throw new Error(failure);
  };
  void listenAndCount(url, closing.signal, heard, checkKey, (count) => {
    instances = count;
  });
  const writeOn: LeaderOptions["writeOn"] = async (db, work) => {
    try {
      const result = await transact(db, (tx) => checkKey(tx.db).then(() => work(tx)), heard);
      failure = undefined;
      return result;
    } catch (error) {
      failure = REFUSALS[codeOf(error) ?? ""] ?? failure;
      throw error;
    }
  };
  const store: Store = {
    engine: "postgres",
    db: pool.db,
    write: (work) => writeOn(pool.db, work),
    on(notice, signal, listener) {
      notices.on(notice, listener);
      signal.addEventListener("abort", () => notices.off(notice, listener));
    },
  };
  return {
    ...store,
    lead: (post, runtime, job) => campaign({ ...runtime, url, post, store, writeOn, job }),
    instances: () => instances,
    writeFailure: () => failure,
    expectKey(expected) {
      fingerprint = expected;
    },
    async close() {
      closing.abort();
      pool.close();
    },
  };
}

/** Listens for notices, and counts the instances: each holds a share of one lock. */
async function listenAndCount(
  url: string,
  signal: AbortSignal,
  heard: (notice: Notice) => void,
  checkKey: (db: Db) => Promise<void>,
  counted: (instances: number) => void,
): Promise<void> {
  const countInstances = sql<{ count: number }>`select count(*) as count from pg_locks
    where locktype = 'advisory' and objsubid = 2 and classid = 0 and objid = ${lockKey("instance")}::oid
    and database = (select oid from pg_database where datname = current_database())`;
  const listen = async (): Promise<void> => {
    const { client, db, close } = await openSession(servingConfig(url));
    signal.addEventListener("abort", close);
    try {
      client.on("notification", ({ payload }) =>
        NOTICES.filter((one) => one === payload).forEach(heard),
      );
      await sql.raw(`set idle_session_timeout = ${SILENCE_LIMIT}`).execute(db);
      await sql.raw(`listen ${NOTICE_CHANNEL}`).execute(db);
      await sql`select pg_advisory_lock_shared(0, ${lockKey("instance")})`.execute(db);
      await checkKey(db);
      NOTICES.forEach(heard);
      while (!signal.aborted) {
        counted(Math.max((await countInstances.execute(db)).rows[0]?.count ?? 1, 1));
        await sleep(systemClock, SECOND, signal);
      }
    } finally {
      signal.removeEventListener("abort", close);
      close();
    }
  };
  while (!signal.aborted) {
    // Every loop polls too, and says so when the database is away. Nothing is lost by keeping quiet.
    await Promise.allSettled([listen()]);
    await sleep(systemClock, SECOND, signal);
  }
}
