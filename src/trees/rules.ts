import type { Millis } from "../base/clock.ts";
import type { Step } from "../planner/index.ts";
import type { Schema } from "../store/schema.ts";

export type Judgement = "expected" | "ring" | "alarm";

export interface Circumstances {
  /** Undefined for a transaction that is not in the plan, such as a hot spend. */
  kind: Step["kind"] | undefined;
  announcement: Pick<Schema["tree_moves"], "expected_until"> | undefined;
  /** Whether the tower is sending the tree to cold, or ringing for it, already. */
  aroused: boolean;
  now: Millis;
}

/** What a spend of a tree's coin calls for, when it is first seen. */
export function judge({ kind, announcement, aroused, now }: Circumstances): Judgement {
  if (announcement && now < (announcement.expected_until ?? Number.POSITIVE_INFINITY))
    return "expected";
  if (kind !== "cold" && kind !== "sweep") return "alarm";
  // Coins on their way to cold are in no danger, but whoever sent them has the store.
  return aroused ? "expected" : "ring";
}
