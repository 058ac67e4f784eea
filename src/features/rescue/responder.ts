import type { SeenIn } from "../../core/chain/watcher.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import {
  type Context,
  type Db,
  type Tx,
  takeLock,
  withSavepoint,
  writeUnderLock,
} from "../../core/store/store.ts";
import { forEachIsolated, inBatches } from "../../lib/batches.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { type Millis, SECOND } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import { MOST_COUNTED, type Remark, type Responder } from "../vaults/index.ts";
import { currentJob, ENDED, type JobChanges, jobsIn, type Rescue, useStandDown } from "./jobs.ts";
import { remarkNow } from "./remarks.ts";

/** `minedAt` is the height at which a source says that the triggers are, before we have read that far. */
async function remarks(
  db: Db,
  alertIds: number[],
  minedAt: number | null = null,
): Promise<Map<number, Remark>> {
  const jobs = await inBatches(alertIds, (ids) =>
    jobsIn(db).where("alert_id", "in", ids).execute(),
  );
  const found = new Map<number, Remark>();
  for (const job of jobs) {
    const trigger_height = job.trigger_height ?? minedAt;
    found.set(job.alert_id, await remarkNow(db, { ...job, trigger_height }));
  }
  return found;
}

/** A new job's initial state. A stand-down covers one opening, so it is never inherited. */
async function beginningOf(tx: Tx, rescue: Rescue, expected: boolean): Promise<JobChanges> {
  if (expected) return useStandDown(tx, rescue);
  const earlier = await currentJob(tx.db, rescue.id);
  if (!earlier || ENDED.includes(earlier.state)) return {};
  if (earlier.verdict !== "go" && earlier.started_at_depth === null) return {};
  const { offer, committed, verdict_by } = earlier;
  return { verdict: "go", verdict_by, offer, committed };
}

/** Where an alert's spend was first seen. `past` is set if that may have been long ago. */
type Origin = Pick<SeenIn, "past"> & { height: number | undefined };

async function openJob(
  tx: Tx,
  rescue: Rescue,
  alert_id: number,
  { past, height }: Origin,
  now: Millis,
): Promise<void> {
  // A look-back or a catch-up may find what happened before anything was announced.
  const since = height === undefined ? !past : height > (rescue.expected_above ?? 0);
  const beginning = await beginningOf(tx, rescue, since && now < (rescue.expected_until ?? 0));
  const blank = {
    rescue_id: rescue.id,
    alert_id,
    state: "waiting",
    committed: 0,
    told: "[]",
  } as const;
  await tx.db
    .insertInto("rescue_jobs")
    .values({ ...blank, ...beginning })
    .execute();
  tx.announce("rescues");
}

/** Opens the jobs that could not be stored together with their alerts. */
export function missingJobLoop(context: Context, network: NetworkName): Loop {
  const { store, clock } = context;
  const missing = (db: Db) =>
    db
      .selectFrom("rescues")
      .innerJoin("alerts", "alerts.watch_id", "rescues.vault_id")
      .leftJoin("rescue_jobs", "rescue_jobs.alert_id", "alerts.id")
      .selectAll("rescues")
      .select(["alerts.id as alertId", "alerts.block_height as height"])
      .where("rescues.network", "=", network)
      .where("alerts.superseded_at", "is", null)
      .where("rescue_jobs.id", "is", null);
  return new Loop(context, {
    purpose: `begin rescues on ${network}`,
    period: () => 10 * SECOND,
    step: async () =>
      void (await forEachIsolated(await missing(store.db).execute(), ({ alertId }) =>
        writeUnderLock(store, async (tx) => {
          const row = await missing(tx.db).where("alerts.id", "=", alertId).executeTakeFirst();
          if (row)
            await openJob(
              tx,
              row,
              alertId,
              { past: true, height: row.height ?? undefined },
              clock.now(),
            );
        }),
      )),
  });
}

/** Gives each alert of an armed vault its job, in the alert's own transaction if it can. */
export function rescueResponder({ clock, log }: Pick<Context, "clock" | "log">): Responder {
  return {
    remarks,

    async opened(tx, alerts, { past, block, hearsay }) {
      const found = new Map<number, Remark>();
      if (alerts.length === 0) return found;
      await takeLock(tx, "events");
      const alertOf = new Map(alerts.map(({ id, watch_id }) => [watch_id, id]));
      // Whatever is wrong with a rescue, its owner has to be alerted and the others have to begin.
      const isolated = async (work: () => Promise<void>): Promise<void> => {
        const failure = await withSavepoint(tx, work);
        if (failure)
          log.warn(`Cannot begin a rescue: ${reasonOf(failure.error)}. Its alert goes out.`);
      };
      let rescues: Rescue[] = [];
      await isolated(async () => {
        rescues = await inBatches([...alertOf.keys()], (ids) =>
          tx.db.selectFrom("rescues").selectAll().where("vault_id", "in", ids).execute(),
        );
      });
      const [origin, minedAt] = [{ past, height: block?.height }, hearsay ? block?.height : null];
      for (const rescue of rescues) {
        const alertId = alertOf.get(rescue.vault_id) as number;
        await isolated(() => openJob(tx, rescue, alertId, origin, clock.now()));
        await isolated(async () => {
          for (const [id, remark] of await remarks(tx.db, [alertId], minedAt))
            found.set(id, remark);
        });
      }
      return found;
    },

    async armedFor(db, vaultId) {
      const query = db.selectFrom("rescues").select("id").where("vault_id", "=", vaultId);
      const rescue = await query.executeTakeFirst();
      return rescue && `Rescue ${rescue.id}`;
    },

    async armedAmong(db, vaultIds) {
      const query = db.selectFrom("rescues").select("vault_id");
      const rows = await inBatches(vaultIds, (ids) => query.where("vault_id", "in", ids).execute());
      return rows.map(({ vault_id }) => vault_id);
    },

    async undecided(db) {
      const jobs = db.selectFrom("rescue_jobs").select("alert_id").where("closed_at", "is", null);
      const rows = await jobs
        .where("state", "in", ["waiting", "stood-down", "racing"])
        .limit(MOST_COUNTED)
        .execute();
      return rows.map(({ alert_id }) => alert_id);
    },
  };
}
