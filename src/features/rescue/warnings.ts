// A rescue's bad news, which reminds until it is answered or no longer holds.
import type { AlertKind } from "../../core/alerts/index.ts";
import { eventOf } from "../../core/delivery/event.ts";
import { inBatches } from "../../lib/batches.ts";
import { rescueEventOf, type Step } from "./announcements.ts";
import { ENDED, type Job, jobsIn, jobsOf } from "./jobs.ts";

const DISARMED = "It has been disarmed since, so Belfry does nothing more for these coins.";

/** A warning about one opening. Its subject is the vault's alert, which outlives the rescue. */
function jobWarning(type: Step["type"], wordsOf: (job: Job) => string | false | null): AlertKind {
  return {
    type,
    async describe(db, states, now) {
      const rows = await inBatches(
        states.map(({ subject_id }) => subject_id),
        (ids) => jobsIn(db).where("alert_id", "in", ids).execute(),
      );
      const jobs = new Map(rows.map((job) => [job.alert_id, job]));
      return Promise.all(
        states.map(async (state) => {
          const [job, first] = [jobs.get(state.subject_id), eventOf(state)];
          if (!job) return { ...first, body: DISARMED };
          const words = wordsOf(job);
          if (!words) return undefined;
          const news = await rescueEventOf(db, job, { type, words }, now);
          return { ...news, data: { ...first.data, ...news.data } };
        }),
      );
    },
  };
}

export const JOB_WARNINGS = [
  jobWarning("rescue.endangered", (job) => job.closed_at === null && job.danger),
  jobWarning("rescue.lost", (job) => job.state === "lost" && `Transaction: ${job.spend_txid}`),
  jobWarning(
    "rescue.reorged",
    (job) =>
      job.closed_at === null &&
      !ENDED.includes(job.state) &&
      "The block in which they had moved is not on the best chain.",
  ),
];

/** Its subject is the rescue. */
const underfunded: AlertKind = {
  type: "rescue.underfunded",
  describe: (db, states) =>
    Promise.all(
      states.map(async (state) => {
        const query = db.selectFrom("rescues").select("shortfall");
        const rescue = await query.where("id", "=", state.subject_id).executeTakeFirst();
        if (!rescue?.shortfall) return undefined;
        const [job] = await jobsOf(db, state.subject_id);
        if (job && ENDED.includes(job.state)) return undefined;
        return { ...eventOf(state), body: rescue.shortfall };
      }),
    ),
};

export const rescueWarnings = [...JOB_WARNINGS, underfunded];
