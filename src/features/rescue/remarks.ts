import { depthAt, tipHeightOf } from "../../core/chain/tracker/status.ts";
import type { Db } from "../../core/store/store.ts";
import { BLOCK_TIME } from "../../lib/bitcoin/openings.ts";
import { counted, roughly } from "../../lib/text.ts";
import type { Remark } from "../vaults/index.ts";
import { ENDED, type Job } from "./jobs.ts";
import { waitOf } from "./standing.ts";

function summaryOf(job: Job, untilRescue: number | null, untilTheft: number): string {
  const span = (blocks: number): string =>
    `${counted(blocks, "block")} (about ${roughly(blocks * BLOCK_TIME)})`;
  const thief =
    untilTheft > 0
      ? `A thief could take the coins in ${span(untilTheft)}.`
      : "A thief could take the coins now.";
  const clock =
    job.trigger_height === null ? `${thief} Blocks count from when the spend is mined.` : thief;
  switch (job.state) {
    case "waiting":
      if (untilRescue === null)
        return `The rescue goes only if you send it, in the dashboard. ${clock}`;
      if (untilRescue === 0) return `Belfry is sending the rescue. ${clock}`;
      return `Belfry sends the rescue in ${span(untilRescue)}, unless you stand it down in the dashboard. ${clock}`;
    case "racing":
      return `${job.accepted_txid ? "The rescue is out, and has yet to confirm" : "Belfry is sending the rescue"}. ${clock}`;
    case "stood-down":
      return `No rescue will go: ${job.verdict_by} said that this opening is theirs. ${clock}`;
    case "dormant":
      return "The spend has gone. The rescue stays armed, should it return.";
    case "rescued":
      return `The coins were rescued in block ${job.spend_height}.`;
    case "released":
      return `The coins were spent in block ${job.spend_height}, after a stand-down.`;
    case "lost":
      return `The coins were taken in block ${job.spend_height}, and not by the rescue.`;
  }
}

/** What a job is doing, and how much time is left. */
export function remarkOn(job: Job, tip: number): Remark {
  // During a catch-up the chain is past `tip`, and the time that is left is shorter.
  const depth = depthAt(Math.max(tip, job.present_height), job.trigger_height);
  const wait = job.verdict === "go" || job.started_at_depth !== null ? 0 : waitOf(job);
  const goes = wait !== undefined && (job.state === "waiting" || job.state === "racing");
  const untilRescue = goes ? Math.max(wait - depth, 0) : null;
  const untilTheft = Math.max(job.lock_blocks - depth, 0);
  const blocksUntilTheft = ENDED.includes(job.state) ? null : untilTheft;
  return {
    rescueId: job.rescue_id,
    state: job.state,
    summary: summaryOf(job, untilRescue, untilTheft),
    danger: job.danger,
    budget: job.anchored ? String(job.budget) : null,
    blocksUntilRescue: untilRescue,
    timeUntilRescue: untilRescue && untilRescue * BLOCK_TIME,
    blocksUntilTheft,
    timeUntilTheft: blocksUntilTheft && blocksUntilTheft * BLOCK_TIME,
  };
}

export async function remarkNow(db: Db, job: Job): Promise<Remark> {
  return remarkOn(job, await tipHeightOf(db, job.network));
}
