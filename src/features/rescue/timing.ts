// A trigger's `depth` is its confirmations. At a depth equal to the delay, the thief's spend is
// valid for the next block. So the last block that only a rescue can be in follows `delay - 1`.

/** Fewer blocks than this are too few to be sure of confirming in. */
export const SHORTEST_RACE = 6;

/** A job is kept until its outcome is this deep, in case a reorg undoes it. */
export const KEPT_FOR = 288;

/**
 * If a parent confirms without its child, the child may still follow, so it keeps its coins this
 * long.
 */
export const CHILD_GRACE = 6;

/** A third of the delay, or none if that would leave too short a race. */
export function defaultWait(lockBlocks: number): number {
  const wait = Math.floor(lockBlocks / 3);
  return lockBlocks - wait < SHORTEST_RACE ? 0 : wait;
}

/**
 * From 0 when the race began, to 1 when a quarter of it is left. If blocks pass over even the highest
 * fee, that leaves the owner time to raise the budget.
 */
export function progressOf(lockBlocks: number, startedAtDepth: number, depth: number): number {
  if (depth === 0) return 0;
  const last = lockBlocks - 1 - Math.floor(Math.max(lockBlocks - 1 - startedAtDepth, 0) / 4);
  if (depth >= last) return 1;
  return depth <= startedAtDepth ? 0 : (depth - startedAtDepth) / (last - startedAtDepth);
}
