import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { Clock } from "../../lib/clock.ts";
import { announce, CHAIN_DANGERS, warn } from "./announcements.ts";
import type { Enter } from "./entry.ts";
import { amend, holderOf, type Job, lockJob } from "./jobs.ts";

/** Stores a fee race in a job's row, for as long as the job is racing against this trigger. */
export function enterJob(id: number, trigger: Hash, clock: Clock): Enter {
  return async (tx) => {
    const stake = await lockJob(tx, id);
    if (stake?.state !== "racing" || stake.trigger !== trigger) return undefined;
    let job: Job = stake;
    return {
      stake,
      holder: holderOf(id),
      async amend(changes) {
        job = await amend(tx, job, changes);
      },
      tell: ({ kind, ...step }) =>
        announce(tx, job, { type: `rescue.${kind}`, ...step }, clock.now()),
      async warn(danger) {
        if (danger) job = await warn(tx, job, danger, clock.now());
        else if (job.danger !== null && !CHAIN_DANGERS.some(({ words }) => words === job.danger)) {
          job = await amend(tx, job, { danger: null });
        }
      },
    };
  };
}
