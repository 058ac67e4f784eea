import { type Db, type Tx, takeLock } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import type { Clock } from "../../lib/clock.ts";
import type { Remark, Responder } from "../vaults/index.ts";
import { currentJob, ENDED, type JobChanges, jobsIn, type Rescue } from "./jobs.ts";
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
  if (expected) {
    const used = tx.db.updateTable("rescues").set({ expected_until: null, expected_by: null });
    await used.where("id", "=", rescue.id).execute();
    return { state: "stood-down", verdict: "stand-down", verdict_by: rescue.expected_by };
  }
  const earlier = await currentJob(tx.db, rescue.id);
  if (!earlier || ENDED.includes(earlier.state)) return {};
  if (earlier.verdict !== "go" && earlier.started_at_depth === null) return {};
  const { offer, committed, verdict_by } = earlier;
  return { verdict: "go", verdict_by, offer, committed };
}

/** Gives each alert of an armed vault its job, in the alert's own transaction. */
export function rescueResponder(clock: Clock): Responder {
  return {
    remarks,

    async opened(tx, alerts, { past, block, hearsay }) {
      if (alerts.length === 0) return new Map();
      await takeLock(tx, "events");
      const alertOf = new Map(alerts.map(({ id, watch_id }) => [watch_id, id]));
      const rescues = await inBatches([...alertOf.keys()], (ids) =>
        tx.db.selectFrom("rescues").selectAll().where("vault_id", "in", ids).execute(),
      );
      const answered: number[] = [];
      for (const rescue of rescues) {
        const alert_id = alertOf.get(rescue.vault_id) as number;
        // A look-back or a catch-up may find what happened before anything was announced.
        const since = block ? block.height > (rescue.expected_above ?? 0) : !past;
        const expected = since && clock.now() < (rescue.expected_until ?? 0);
        const blank = {
          rescue_id: rescue.id,
          alert_id,
          state: "waiting",
          committed: 0,
          told: "[]",
        } as const;
        const beginning = await beginningOf(tx, rescue, expected);
        await tx.db
          .insertInto("rescue_jobs")
          .values({ ...blank, ...beginning })
          .execute();
        answered.push(alert_id);
        tx.announce("rescues");
      }
      return remarks(tx.db, answered, hearsay ? block?.height : null);
    },

    async armedFor(db, vaultId) {
      const query = db.selectFrom("rescues").select("id").where("vault_id", "=", vaultId);
      const rescue = await query.executeTakeFirst();
      return rescue && `Rescue ${rescue.id}`;
    },
  };
}
