import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { Job, State } from "./jobs.ts";
import { KEPT_FOR } from "./timing.ts";

/** What has become of the trigger's coin. */
export interface CoinFacts {
  /** Its spend on the best chain. */
  ending: { txid: Hash; height: number; ours: boolean } | undefined;
  /** Whether any spend of it has been seen, anywhere. */
  contested: boolean;
}

type Terms = Pick<Job, "policy" | "wait_blocks" | "verdict" | "started_at_depth" | "spend">;

/** The trigger's depth at which the rescue starts by itself. Undefined under the manual policy. */
export function waitOf({
  policy,
  wait_blocks,
}: Pick<Job, "policy" | "wait_blocks">): number | undefined {
  return { deadline: wait_blocks, immediate: 0, manual: undefined }[policy];
}

/** A job's state follows from the facts alone, so no restart or reorg can leave it in a wrong one. */
export function stateOf(job: Terms, { ending, contested }: CoinFacts, depth: number): State {
  if (ending?.ours) return "rescued";
  if (ending) return job.verdict === "stand-down" ? "released" : "lost";
  if (job.verdict === "stand-down") return "stood-down";
  if (job.spend === "missing") return "dormant";
  if (job.started_at_depth !== null || job.verdict === "go") return "racing";
  const wait = waitOf(job);
  // With a spend under way, either the owner wants the rescue or the delay was not what we were told.
  return wait !== undefined && (depth >= wait || contested) ? "racing" : "waiting";
}

/** Whether there is nothing more to do. A trigger that returns after that is a new alert. */
export function isOver(job: Job, { ending }: CoinFacts, tip: number): boolean {
  if (job.superseded_at !== null && (job.spend !== "confirmed" || job.hearsay)) return true;
  if (ending) return tip - ending.height >= KEPT_FOR;
  return job.spend === "missing" && tip - job.present_height >= KEPT_FOR;
}
