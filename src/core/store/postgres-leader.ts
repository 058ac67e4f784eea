import { setMaxListeners } from "node:events";
import { sql } from "kysely";
import { SECOND, sleep, systemClock } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import type { Runtime } from "../scheduler/loop.ts";
import { openSession, type Session, SILENCE_LIMIT, servingConfig } from "./postgres-connection.ts";
import { type Context, type Db, lockKey, type Store, type Tx } from "./store.ts";

/**
 * In real time, not by the tower's clock, because it has to stay under the server's idle timeout.
 */
const PING_PERIOD = SECOND;

export interface LeaderOptions extends Runtime {
  url: string;
  post: string;
  store: Store;
  writeOn<T>(db: Db, work: (tx: Tx) => Promise<T>): Promise<T>;
  job(context: Context): Promise<unknown>;
}

/**
 * Competes for leadership of a job, which is an advisory lock. The leader writes through the
 * connection that holds the lock, so it cannot write once the lock is lost.
 */
export async function campaign(options: LeaderOptions): Promise<void> {
  const { signal, log, post } = options;
  let complained = false;
  while (!signal.aborted) {
    let session: Session | undefined;
    try {
      session = await openSession(servingConfig(options.url));
      await sql.raw(`set idle_session_timeout = ${SILENCE_LIMIT}`).execute(session.db);
      complained = false;
      if (await acquireLock(session, options)) await runAsLeader(session, options);
    } catch (error) {
      if (!complained && !signal.aborted)
        log.warn(`Cannot stand to ${post}: ${reasonOf(error)}. Still trying.`);
      complained = true;
    } finally {
      session?.close();
    }
    await sleep(systemClock, PING_PERIOD, signal);
  }
}

async function acquireLock({ db }: Session, { post, signal }: LeaderOptions): Promise<boolean> {
  const attempt = sql<{ won: boolean }>`select pg_try_advisory_lock(${lockKey(post)}) as won`;
  while (!signal.aborted) {
    if ((await attempt.execute(db)).rows[0]?.won) return true;
    await sleep(systemClock, PING_PERIOD, signal);
  }
  return false;
}

async function runAsLeader(session: Session, options: LeaderOptions): Promise<void> {
  const { log, clock, post } = options;
  const leadership = new AbortController();
  setMaxListeners(0, leadership.signal);
  const end = (): void => leadership.abort();
  for (const cause of [options.signal, session.lost]) {
    cause.addEventListener("abort", end, { signal: leadership.signal });
    if (cause.aborted) end();
  }

  let queue: Promise<unknown> = Promise.resolve();
  const inTurn = <T>(work: () => Promise<T>): Promise<T> => {
    const result = queue.then(work);
    queue = Promise.allSettled([result]);
    return result;
  };
  const write = <T>(work: (tx: Tx) => Promise<T>): Promise<T> =>
    inTurn(() => options.writeOn(session.db, work));
  const keepAlive = async (): Promise<void> => {
    while (!leadership.signal.aborted) {
      await inTurn(() => sql`select 1`.execute(session.db)).catch(end);
      await sleep(systemClock, PING_PERIOD, leadership.signal);
    }
  };

  log.info(`This instance is now the one to ${post}.`);
  const store = { ...options.store, write };
  const job = options.job({
    clock,
    log,
    store,
    scheduler: options.scheduler,
    signal: leadership.signal,
  });
  await Promise.all([job.finally(end), keepAlive()]);
  if (!options.signal.aborted) log.warn(`This instance has lost its lock, and ceases to ${post}.`);
}
