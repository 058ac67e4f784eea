import { Kysely, PostgresDialect, type PostgresPoolClient, sql } from "kysely";
import pg from "pg";
import { SECOND } from "../../lib/clock.ts";
import { codeOf } from "../../lib/errors.ts";
import type { Schema } from "./schema.ts";
import { type Db, DEADLOCK, type Notice, type Tx } from "./store.ts";

export const NOTICE_CHANNEL = "belfry";

/**
 * The server ends a session that says nothing for this long while it holds a leader's lock or a
 * transaction. That frees the locks of an instance that hangs, or whose machine has vanished.
 */
export const SILENCE_LIMIT = 7 * SECOND;

const DEADLOCK_TRIES = 4;

const types = new pg.TypeOverrides();
// Ids, heights and times all fit a double.
types.setTypeParser(pg.types.builtins.INT8, Number);

/** Settings for a connection that is allowed to take its time. */
export function patientConfig(url: string): pg.ClientConfig {
  return {
    connectionString: url,
    application_name: "belfry",
    connectionTimeoutMillis: 5 * SECOND,
    keepAlive: true,
    types,
  };
}

/** Settings for a connection of a running tower. */
export function servingConfig(url: string): pg.ClientConfig {
  return {
    ...patientConfig(url),
    query_timeout: 12 * SECOND,
    idle_in_transaction_session_timeout: SILENCE_LIMIT,
  };
}

export interface Session {
  client: pg.Client;
  db: Db;
  /** Aborts when the connection is gone, and its locks with it. */
  lost: AbortSignal;
  close(): void;
}

/** One connection, which is never reopened. */
export async function openSession(config: pg.ClientConfig): Promise<Session> {
  const client = new pg.Client(config);
  const lost = new AbortController();
  const close = (): void => {
    lost.abort();
    // A graceful close would wait on the server, which may be hanging.
    client.connection.stream.destroy();
  };
  client.on("error", close).on("end", close);
  await client.connect();
  const lent = watched(client, close, () => {});
  return { client, db: kyselyOver(async () => lent), lost: lost.signal, close };
}

export function openPool(config: pg.PoolConfig): { db: Db; close(): void } {
  const pool = new pg.Pool(config);
  const sockets = new Set<pg.Client>();
  // A connection that breaks while idle is dropped by the pool, and needs nothing from us.
  pool.on("error", () => {});
  pool.on("connect", (client) => {
    sockets.add(client as unknown as pg.Client);
    client.on("error", () => {}).on("end", () => sockets.delete(client as unknown as pg.Client));
  });
  const db = kyselyOver(async () => {
    const client = await pool.connect();
    let broken = false;
    const sever = (): void => {
      broken = true;
      (client as unknown as pg.Client).connection.stream.destroy();
    };
    return watched(client, sever, () => client.release(broken));
  });
  const close = (): void => {
    void Promise.allSettled([pool.end()]);
    for (const client of sockets) client.connection.stream.destroy();
  };
  return { db, close };
}

/** After a timeout nobody knows what a connection is doing, so it must never be used again. */
function watched(
  client: pg.ClientBase,
  sever: () => void,
  release: () => void,
): PostgresPoolClient {
  const query = async (text: string, parameters: unknown[]): Promise<pg.QueryResult> => {
    try {
      return await client.query(text, parameters);
    } catch (error) {
      if (!(error instanceof pg.DatabaseError) || error.severity !== "ERROR") sever();
      throw error;
    }
  };
  return { query, release } as unknown as PostgresPoolClient;
}

function kyselyOver(connect: () => Promise<PostgresPoolClient>): Db {
  return new Kysely<Schema>({
    dialect: new PostgresDialect({ pool: { connect, end: async () => {} } }),
  });
}

/** Runs `work` in a transaction. `heard` gets its notices at once; other instances get them by NOTIFY. */
export async function transact<T>(
  db: Db,
  work: (tx: Tx) => Promise<T>,
  heard: (notice: Notice) => void,
): Promise<T> {
  for (let tries = 1; ; tries++) {
    const announced = new Set<Notice>();
    const announce = (notice: Notice): void => void announced.add(notice);
    try {
      const result = await db.connection().execute(async (db) => {
        await sql`begin isolation level read committed`.execute(db);
        try {
          const result = await work({ engine: "postgres", db, announce });
          for (const notice of announced)
            await sql`select pg_notify(${NOTICE_CHANNEL}, ${notice})`.execute(db);
          await sql`commit`.execute(db);
          return result;
        } catch (error) {
          await Promise.allSettled([sql`rollback`.execute(db)]);
          throw error;
        }
      });
      announced.forEach(heard);
      return result;
    } catch (error) {
      if (codeOf(error) !== DEADLOCK || tries === DEADLOCK_TRIES) throw error;
    }
  }
}
