import type { Schema } from "../../core/store/schema.ts";
import type { Millis } from "../../lib/clock.ts";
import type { Step } from "../../lib/planner/index.ts";

export type Judgement = "expected" | "ring" | "alarm";

export interface SpendContext {
  /** Undefined for a transaction that is not in the plan, such as a hot spend. */
  kind: Step["kind"] | undefined;
  announcement: Pick<Schema["tree_moves"], "expected_until" | "expected_height"> | undefined;
  /** Of its block, if it was seen in one. */
  height: number | undefined;
  /** Whether the tower is already pushing the tree to cold, or has an open alert for it. */
  alreadyAlerting: boolean;
  now: Millis;
}

/** What a spend of a tree's coin calls for, when it is first seen. */
export function judge({
  kind,
  announcement,
  height,
  alreadyAlerting,
  now,
}: SpendContext): Judgement {
  if (announcement) {
    const { expected_until: until, expected_height: last } = announcement;
    // A tower that was down sees late what happened in time.
    if (until === null || now < until || (height !== undefined && height <= (last ?? 0)))
      return "expected";
  }
  if (kind !== "cold" && kind !== "sweep") return "alarm";
  // Coins on their way to cold are in no danger, but whoever sent them has the pre-signed
  // transactions.
  return alreadyAlerting ? "expected" : "ring";
}
