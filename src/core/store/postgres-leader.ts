import { setMaxListeners } from "node:events";
import { sql } from "kysely";
import { SECOND, sleep, systemClock } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import type { Runtime } from "../scheduler/loop.ts";
import { openSession, type Session, SILENCE_LIMIT, servingConfig } from "./postgres-connection.ts";
import { type Context, type Db, lockKey, type Store, type Tx } from "./store.ts";

/** Real time, whatever the tower's clock: the server's timer is what this has to beat. */
const BEAT = SECOND;

export interface Candidacy extends Runtime {
  url: string;
  post: string;
  store: Store;
  writeOn<T>(db: Db, work: (tx: Tx) => Promise<T>): Promise<T>;
  job(context: Context): Promise<unknown>;
}

/**
 * Stands for a post, which is an advisory lock. The holder writes through the very connection that
 * holds the lock, so there is no moment at which it has lost the one and can still do the other.
 */
export async function campaign(candidacy: Candidacy): Promise<void> {
  const { signal, log, post } = candidacy;
  let complained = false;
  while (!signal.aborted) {
    let session: Session | undefined;
    try {
      session = await openSession(servingConfig(candidacy.url));
      await sql.raw(`set idle_session_timeout = ${SILENCE_LIMIT}`).execute(session.db);
      complained = false;
      if (await win(session, candidacy)) await serve(session, candidacy);
    } catch (error) {
      if (!complained && !signal.aborted)
        log.warn(`Cannot stand to ${post}: ${reasonOf(error)}. Still trying.`);
      complained = true;
    } finally {
      session?.close();
    }
    await sleep(systemClock, BEAT, signal);
  }
}

async function win({ db }: Session, { post, signal }: Candidacy): Promise<boolean> {
  const attempt = sql<{ won: boolean }>`select pg_try_advisory_lock(${lockKey(post)}) as won`;
  while (!signal.aborted) {
    if ((await attempt.execute(db)).rows[0]?.won) return true;
    await sleep(systemClock, BEAT, signal);
  }
  return false;
}

async function serve(session: Session, candidacy: Candidacy): Promise<void> {
  const { log, clock, post } = candidacy;
  const term = new AbortController();
  setMaxListeners(0, term.signal);
  const end = (): void => term.abort();
  for (const cause of [candidacy.signal, session.lost]) {
    cause.addEventListener("abort", end, { signal: term.signal });
    if (cause.aborted) end();
  }

  let queue: Promise<unknown> = Promise.resolve();
  const inTurn = <T>(work: () => Promise<T>): Promise<T> => {
    const result = queue.then(work);
    queue = Promise.allSettled([result]);
    return result;
  };
  const write = <T>(work: (tx: Tx) => Promise<T>): Promise<T> =>
    inTurn(() => candidacy.writeOn(session.db, work));
  const beat = async (): Promise<void> => {
    while (!term.signal.aborted) {
      await inTurn(() => sql`select 1`.execute(session.db)).catch(end);
      await sleep(systemClock, BEAT, term.signal);
    }
  };

  log.info(`This instance is now the one to ${post}.`);
  const store = { ...candidacy.store, write };
  const job = candidacy.job({ clock, log, store, signal: term.signal });
  await Promise.all([job.finally(end), beat()]);
  if (!candidacy.signal.aborted)
    log.warn(`This instance has lost its lock, and ceases to ${post}.`);
}
