import type { Selectable, Updateable } from "kysely";
import type { Move } from "../../core/chain/watcher.ts";
import type { Schema } from "../../core/store/schema.ts";
import { type Db, type Store, type Tx, takeLock, writeUnderLock } from "../../core/store/store.ts";
import { sum } from "../../lib/amounts.ts";
import { DAY, MINUTE, type Millis } from "../../lib/clock.ts";
import type { Hex } from "../../lib/evm/addresses.ts";
import { findStation, type Station } from "./stations.ts";

export type Job = Selectable<Schema["gas_jobs"]>;
export type Attempt = Selectable<Schema["gas_attempts"]>;

export const jobsOf = (db: Db, { id }: Pick<Station, "id">) =>
  db.selectFrom("gas_jobs").selectAll().where("station_id", "=", id);

/** The oldest first. */
export function openJobs(db: Db, station: Station): Promise<Job[]> {
  return jobsOf(db, station).where("state", "in", ["queued", "sent"]).orderBy("id").execute();
}

export function attemptsOf(db: Db, job: Job): Promise<Attempt[]> {
  return db
    .selectFrom("gas_attempts")
    .selectAll()
    .where("job_id", "=", job.id)
    .orderBy("id")
    .execute();
}

export function updateJob(
  { db }: Tx,
  id: number,
  changes: Updateable<Schema["gas_jobs"]>,
): Promise<Job> {
  return db
    .updateTable("gas_jobs")
    .set(changes)
    .where("id", "=", id)
    .returningAll()
    .executeTakeFirstOrThrow();
}

export const costOf = (jobs: Job[]): bigint => sum(jobs.map(({ cost }) => BigInt(cost)));

/** The jobs that count against the daily budget: those of the last 24 hours, and all still pending. */
export async function jobsInBudget(db: Db, station: Station, now: Millis): Promise<Job[]> {
  const recent = await jobsOf(db, station)
    .where("charged_at", ">", now - DAY)
    .where("state", "!=", "sent")
    .execute();
  const out = await jobsOf(db, station).where("state", "=", "sent").execute();
  return [...recent, ...out].filter(({ purpose }) => purpose !== "withdrawal");
}

/** After a reorg, marks the jobs of the disconnected blocks as pending again, with the same nonces. */
export async function rewindJobs(tx: Tx, network: string, { rewound }: Move): Promise<void> {
  if (!rewound) return;
  await takeLock(tx, "events");
  await tx.db
    .updateTable("gas_jobs")
    .set((eb) => ({
      state: "sent" as const,
      height: null,
      // Without its error, a job whose nonce was filled would pass for accepted.
      error: eb.case().when("state", "=", "dropped").then(eb.ref("error")).end(),
    }))
    .where(
      "station_id",
      "in",
      tx.db.selectFrom("gas_stations").select("id").where("network", "=", network),
    )
    .where("state", "in", ["mined", "reverted", "lost", "dropped"])
    .where("height", ">", rewound.to)
    .execute();
  tx.announce("gas");
}

/** A reverted call is retried after this long. It is sent only if its gas estimate then succeeds. */
const RETRY_DELAY: Millis = 10 * MINUTE;

/** A job's error from its signing until a source has answered, so that a crash leaves the truth. */
export const NOT_ACCEPTED_YET = "No source has accepted it yet.";

export type JobRequest = Pick<Job, "purpose" | "subject" | "recipient" | "data"> & {
  value?: string;
};

export async function stationOn(db: Db, workspace_id: number, network: string): Promise<Station> {
  const station = await findStation(db, { workspace_id, network });
  if (station) return station;
  throw new Error(`workspace ${workspace_id} has no gas station on ${network}`);
}

export function queue(
  tx: Tx,
  station: Station,
  { value = "0", ...request }: JobRequest,
  now: Millis,
): Promise<Job> {
  tx.announce("gas");
  const row = {
    station_id: station.id,
    ...request,
    value,
    state: "queued",
    cost: "0",
    created_at: now,
  } as const;
  return tx.db.insertInto("gas_jobs").values(row).returningAll().executeTakeFirstOrThrow();
}

function latest(db: Db, station: Station, subject: string): Promise<Job | undefined> {
  return jobsOf(db, station)
    .where("subject", "=", subject)
    .orderBy("id", "desc")
    .limit(1)
    .executeTakeFirst();
}

function isStillValid(job: Job | undefined, data: Hex, now: Millis): job is Job {
  if (job?.data !== data || job.state === "dropped") return false;
  return !["reverted", "lost"].includes(job.state) || now - (job.charged_at ?? 0) < RETRY_DELAY;
}

/**
 * Makes sure that a call is queued or sent, however often this is called. A different call for the
 * same subject replaces the pending one under the same nonce. Use it only for calls that the
 * contract executes at most once. A `hash` without an `error` means that a source has accepted it.
 */
export async function ensureJob(
  store: Store,
  station: Station,
  wanted: JobRequest,
  now: Millis,
): Promise<Pick<Job, "hash" | "error">> {
  const known = await latest(store.db, station, wanted.subject);
  if (isStillValid(known, wanted.data, now))
    return known.error === NOT_ACCEPTED_YET ? { hash: null, error: null } : known;
  return writeUnderLock(store, async (tx) => {
    const job = await latest(tx.db, station, wanted.subject);
    if (job?.state !== "queued" && job?.state !== "sent") return queue(tx, station, wanted, now);
    tx.announce("gas");
    return updateJob(tx, job.id, { data: wanted.data, hash: null, error: null });
  });
}

/** Drops a job that is no longer needed. One that has been sent cannot be dropped. */
export async function dropQueuedJob({ db }: Tx, subject: string): Promise<void> {
  const queued = db.updateTable("gas_jobs").where((eb) => eb.and({ subject, state: "queued" }));
  await queued.set({ state: "dropped" }).execute();
}
