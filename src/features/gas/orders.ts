// How other features have a station send something.

import { type Db, type Store, type Tx, writeInTurn } from "../../core/store/store.ts";
import { MINUTE, type Millis } from "../../lib/clock.ts";
import type { Hex } from "../../lib/evm/addresses.ts";
import { type Job, jobsOf, updateJob } from "./jobs.ts";
import { findStation, type Station } from "./stations.ts";

/** A call that reverted is tried again this much later. The estimate then decides if it goes out. */
const RETRY: Millis = 10 * MINUTE;

export type Order = Pick<Job, "purpose" | "subject" | "recipient" | "data"> & { value?: string };

export async function stationOn(db: Db, workspace_id: number, network: string): Promise<Station> {
  const station = await findStation(db, { workspace_id, network });
  if (station) return station;
  throw new Error(`workspace ${workspace_id} has no gas station on ${network}`);
}

export function queue(
  tx: Tx,
  station: Station,
  { value = "0", ...order }: Order,
  now: Millis,
): Promise<Job> {
  tx.announce("gas");
  const row = {
    station_id: station.id,
    ...order,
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

function stands(job: Job | undefined, data: Hex, now: Millis): job is Job {
  if (job?.data !== data || job.state === "dropped") return false;
  return !["reverted", "lost"].includes(job.state) || now - (job.charged_at ?? 0) < RETRY;
}

/**
 * Sees to it that a call is on its way, however often it is asked for. Another call for the same
 * subject takes the place of one that is out, under its nonce. So it is only for calls that a
 * contract lets happen once.
 */
export async function order(
  store: Store,
  station: Station,
  wanted: Order,
  now: Millis,
): Promise<Job> {
  const known = await latest(store.db, station, wanted.subject);
  if (stands(known, wanted.data, now)) return known;
  return writeInTurn(store, async (tx) => {
    const job = await latest(tx.db, station, wanted.subject);
    if (job?.state !== "queued" && job?.state !== "sent") return queue(tx, station, wanted, now);
    tx.announce("gas");
    return updateJob(tx, job.id, { data: wanted.data, hash: null, error: null });
  });
}

/** Forgets a call that is no longer wanted, unless it is out. */
export async function dropOrder({ db }: Tx, subject: string): Promise<void> {
  const queued = db.updateTable("gas_jobs").where((eb) => eb.and({ subject, state: "queued" }));
  await queued.set({ state: "dropped" }).execute();
}
