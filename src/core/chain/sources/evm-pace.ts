import { DAY, type Millis, SECOND } from "../../../lib/clock.ts";
import type { Head } from "../../../lib/evm/blocks.ts";

/** Ethereum's. A chain that seems slower mines on demand, and its next block may come at any time. */
const SLOWEST: Millis = 12 * SECOND;
const INTERVALS = { fewest: 3, kept: 16 };

export function blockTimeBetween(earlier: Head, later: Head): Millis {
  return ((later.timestamp - earlier.timestamp) * SECOND) / (later.number - earlier.number);
}

/** The calls of a day of reading blocks: at most two polls for each, then its body, receipts and trace. */
export function callsPerDay(blockTime: Millis, traced: boolean): number {
  const blocks = DAY / Math.max(blockTime, SECOND / 10);
  // Where several blocks come between two polls, the hash of each is asked for in place of a poll.
  const polls = Math.max(Math.min(2 * blocks, DAY / SECOND), blocks);
  return Math.round(polls + blocks * (traced ? 3 : 2));
}

/** Learns a chain's block time from its tips, so that it is not polled while no block can be due. */
export class EvmPace {
  #tip: Head | undefined;
  #intervals: Millis[] = [];
  #isFresh = false;

  saw(tip: Head): void {
    const before = this.#tip;
    this.#isFresh = before !== undefined && tip.number > before.number;
    if (before && this.#isFresh)
      this.#intervals = [...this.#intervals, blockTimeBetween(before, tip)].slice(-INTERVALS.kept);
    this.#tip = tip;
  }

  /** Until the next poll. It comes a little early after a new block, so that lateness never adds up. */
  get period(): Millis {
    if (this.#intervals.length < INTERVALS.fewest) return SECOND;
    // The shortest, as a missed slot or a pause says nothing of the next block.
    const blockTime = Math.min(...this.#intervals, SLOWEST);
    return Math.max(Math.round(blockTime * (this.#isFresh ? 0.9 : 0.2)), SECOND);
  }
}
