// When a timelocked path opens for one coin, by the rules of BIP 65, 68 and 113.
import { DAY, HOUR, MINUTE, type Millis, SECOND } from "../clock.ts";
import { isAbsoluteTime, isRelativeTime, type Locks, lengthOf } from "./spending-paths.ts";

export const BLOCK_TIME: Millis = 10 * MINUTE;

/** In the order in which a coin passes them. */
export const STAGES = ["closed", "approaching", "near", "open"] as const;

export type Stage = (typeof STAGES)[number];

export const rankOf = (stage: Stage): number => STAGES.indexOf(stage);

/** Time locks go by the median time of eleven blocks, which trails the clock by about an hour. */
const MEDIAN_LAG: Millis = HOUR;

export interface ChainTime {
  height: number;
  /** That of the tip, if it is known. */
  medianTime: Millis | undefined;
  now: Millis;
}

/** The block that holds a coin. */
export interface Birth {
  height: number;
  minedAt: Millis;
  /** That of the block before, if it is known. */
  medianTime: Millis | undefined;
}

export interface Opening {
  stage: Stage;
  /** For a lock in blocks: the first block that may hold a spend, and how many come before that. */
  height: number | undefined;
  blocksLeft: number | undefined;
  /** For a lock in time: the median time from which a spend is valid. */
  medianTime: Millis | undefined;
  /** Undefined while a relative lock waits for its coin to confirm. */
  timeLeft: Millis | undefined;
  /** Set when a median time was not known, and a timestamp or the clock stood in. */
  isEstimate: boolean;
}

/** How long before a lock ends each warning is due. A short lock gets both in proportion. */
export function leadsOf(older: number): Record<"approaching" | "near", Millis> {
  const unit = isRelativeTime(older) ? SECOND : BLOCK_TIME;
  // With less than a block's time, the chain could step over a warning.
  const share = (part: number): Millis =>
    older ? Math.ceil((lengthOf(older) * unit) / part / BLOCK_TIME) * BLOCK_TIME : Infinity;
  return { approaching: Math.min(30 * DAY, share(2)), near: Math.min(7 * DAY, share(5)) };
}

/** A path is open once the next block may hold its spend, which is when mempools take that. */
export function openingOf(locks: Locks, birth: Birth | undefined, chain: ChainTime): Opening {
  const { older, after } = locks;
  const opening: Opening = {
    stage: "open",
    height: undefined,
    blocksLeft: undefined,
    medianTime: undefined,
    timeLeft: 0,
    isEstimate: false,
  };
  if (older && !birth) return { ...opening, stage: "closed", timeLeft: undefined };

  function waitFor(left: Millis, leads: ReturnType<typeof leadsOf>): void {
    const warning = left <= leads.approaching ? "approaching" : "closed";
    const stage = left <= 0 ? "open" : left <= leads.near ? "near" : warning;
    if (rankOf(stage) < rankOf(opening.stage)) opening.stage = stage;
    opening.timeLeft = Math.max(opening.timeLeft ?? 0, left);
  }
  function untilBlock(height: number, leads: ReturnType<typeof leadsOf>): void {
    opening.height = Math.max(opening.height ?? 0, height);
    opening.blocksLeft = Math.max(opening.height - 1 - chain.height, 0);
    waitFor((height - 1 - chain.height) * BLOCK_TIME, leads);
  }
  function untilTime(time: Millis, leads: ReturnType<typeof leadsOf>): void {
    opening.medianTime = Math.max(opening.medianTime ?? 0, time);
    opening.isEstimate ||= chain.medianTime === undefined;
    waitFor(time - (chain.medianTime ?? chain.now - MEDIAN_LAG), leads);
  }

  if (older && birth && isRelativeTime(older)) {
    opening.isEstimate = birth.medianTime === undefined;
    const start = birth.medianTime ?? birth.minedAt - MEDIAN_LAG;
    untilTime(start + lengthOf(older) * SECOND, leadsOf(older));
  } else if (older && birth) untilBlock(birth.height + lengthOf(older), leadsOf(older));
  // A lock time names the last height or second at which the spend is still invalid.
  if (isAbsoluteTime(after)) untilTime((after + 1) * SECOND, leadsOf(0));
  else if (after) untilBlock(after + 1, leadsOf(0));
  return opening;
}
