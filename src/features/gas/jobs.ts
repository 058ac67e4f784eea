import type { Selectable, Updateable } from "kysely";
import type { Move } from "../../core/chain/watcher.ts";
import type { Schema } from "../../core/store/schema.ts";
import { type Db, type Tx, takeTurn } from "../../core/store/store.ts";
import { sum } from "../../lib/amounts.ts";
import { DAY, type Millis } from "../../lib/clock.ts";
import type { Station } from "./stations.ts";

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

/** What counts against the budget now: the last 24 hours, and all that is still out. */
export async function charged(db: Db, station: Station, now: Millis): Promise<Job[]> {
  const recent = await jobsOf(db, station)
    .where("charged_at", ">", now - DAY)
    .where("state", "!=", "sent")
    .execute();
  const out = await jobsOf(db, station).where("state", "=", "sent").execute();
  return [...recent, ...out].filter(({ purpose }) => purpose !== "withdrawal");
}

/** A job whose block has left the best chain is out again, under the nonce that it had. */
export async function rewindJobs(tx: Tx, network: string, { rewound }: Move): Promise<void> {
  if (!rewound) return;
  await takeTurn(tx, "events");
  await tx.db
    .updateTable("gas_jobs")
    .set({ state: "sent", height: null, error: null })
    .where(
      "station_id",
      "in",
      tx.db.selectFrom("gas_stations").select("id").where("network", "=", network),
    )
    .where("state", "in", ["mined", "reverted", "lost"])
    .where("height", ">", rewound.to)
    .execute();
  tx.announce("gas");
}
