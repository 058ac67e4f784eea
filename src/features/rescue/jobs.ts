import type { Selectable, Updateable } from "kysely";
import type { Schema } from "../../core/store/schema.ts";
import { type Db, type Tx, takeLock } from "../../core/store/store.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";

export type Rescue = Selectable<Schema["rescues"]>;
export type State = Schema["rescue_jobs"]["state"];

/** The coins have moved, unless a reorg says otherwise. */
export const ENDED: State[] = ["rescued", "released", "lost"];

export function rescueById(db: Db, id: number): Promise<Rescue | undefined> {
  return db.selectFrom("rescues").selectAll().where("id", "=", id).executeTakeFirst();
}

/** Jobs, each with its rescue's terms and the state of its alert's trigger. */
export function jobsIn(db: Db) {
  return db
    .selectFrom("rescue_jobs")
    .innerJoin("rescues", "rescues.id", "rescue_id")
    .innerJoin("alerts", "alerts.id", "alert_id")
    .selectAll("rescue_jobs")
    .select(["rescues.network", "workspace_id", "payer_id", "name", "vault_id", "policy"])
    .select(["lock_blocks", "wait_blocks", "budget", "anchored"])
    .select("alerts.txid as trigger")
    .select(({ fn }) => fn.coalesce("alerts.block_height", "ahead_height").as("trigger_height"))
    .select(["spend", "hearsay", "present_height", "superseded_at"]);
}

export type Job = Awaited<ReturnType<ReturnType<typeof jobsIn>["execute"]>>[number];

export type JobChanges = Omit<Updateable<Schema["rescue_jobs"]>, "id">;

/** The name under which a job claims fee coins. */
export const holderOf = (jobId: number): string => `job ${jobId}`;

/** Reads a job for a change. Nobody else changes any until the transaction ends. */
export async function lockJob(tx: Tx, id: number): Promise<Job | undefined> {
  await takeLock(tx, "events");
  return jobsIn(tx.db).where("rescue_jobs.id", "=", id).executeTakeFirst();
}

export async function amend(tx: Tx, job: Job, changes: JobChanges): Promise<Job> {
  await tx.db.updateTable("rescue_jobs").set(changes).where("id", "=", job.id).execute();
  return { ...job, ...changes };
}

/** Uses up the stand-down that was made ahead. Returns what that makes of the job that it covers. */
export async function useStandDown(tx: Tx, { id, expected_by }: Rescue): Promise<JobChanges> {
  const used = tx.db.updateTable("rescues").set({ expected_until: null, expected_by: null });
  await used.where("id", "=", id).execute();
  return { state: "stood-down", verdict: "stand-down", verdict_by: expected_by };
}

/** A rescue's jobs, the latest first. One whose trigger we saw in a block goes before any other. */
export async function jobsOf(db: Db, rescueId: number): Promise<Job[]> {
  const jobs = await jobsIn(db)
    .where("rescue_id", "=", rescueId)
    .orderBy("rescue_jobs.id", "desc")
    .execute();
  const isProven = (job: Job): number =>
    Number(job.spend === "confirmed" && !job.hearsay && !job.closed_at);
  return jobs.sort((a, b) => isProven(b) - isProven(a));
}

export async function currentJob(db: Db, rescueId: number): Promise<Job | undefined> {
  return (await jobsOf(db, rescueId)).find(({ closed_at }) => closed_at === null);
}

export function openJobs(db: Db, network: NetworkName): Promise<Job[]> {
  const open = jobsIn(db).where("rescues.network", "=", network).where("closed_at", "is", null);
  return open.orderBy("rescue_jobs.id").execute();
}
