import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { Clock } from "../../lib/clock.ts";
import { announce, CHAIN_DANGERS, warnOnce } from "./announcements.ts";
import { amend, holderOf, type Job, lockJob } from "./jobs.ts";
import type { LoadRace } from "./race-record.ts";

/** Stores a fee race in a job's row, for as long as the job is racing against this trigger. */
export function jobRaceLoader(id: number, trigger: Hash, clock: Clock): LoadRace {
  return async (tx) => {
    const terms = await lockJob(tx, id);
    if (terms?.state !== "racing" || terms.trigger !== trigger) return undefined;
    let job: Job = terms;
    return {
      terms,
      holder: holderOf(id),
      async amend(changes) {
        job = await amend(tx, job, changes);
      },
      announce: ({ kind, ...step }) =>
        announce(tx, job, { type: `rescue.${kind}`, ...step }, clock.now()),
      async warn(danger) {
        if (danger) job = await warnOnce(tx, job, danger, clock.now());
        else if (job.danger !== null && !CHAIN_DANGERS.some(({ words }) => words === job.danger)) {
          job = await amend(tx, job, { danger: null });
        }
      },
    };
  };
}
