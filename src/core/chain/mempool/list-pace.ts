import { type Clock, DAY, HOUR, type Millis, steadyNow } from "../../../lib/clock.ts";
import type { Source } from "../sources/source.ts";

/** Bytes a day for routine lists, which only check that no announcement was missed. */
const ROUTINE_BYTES = { own: 1e9, ownAnnouncing: 0.4e9, public: 0.2e9 };

/** Bytes a day for all lists, when announcements were missed or a caller is waiting for a list. */
const NEEDED_BYTES = 12e9;

/** Needed lists that may follow each other at once. */
const BURST = 5;

const LONGEST_PERIOD: Millis = HOUR;

/**
 * Says when a mempool's whole list may be fetched again, by what it costs. A short one is fetched at
 * every poll. One of 10 MB is fetched a few times an hour, or about every minute while needed.
 */
export class ListPace {
  readonly #clock: Clock;
  readonly #source: Pick<Source, "unmetered" | "isPushing">;
  #bytes = 0;
  #listedAt = Number.NEGATIVE_INFINITY;
  /** When the daily allowance will have covered the lists fetched so far. */
  #paidAt = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock, source: Pick<Source, "unmetered" | "isPushing">) {
    this.#clock = clock;
    this.#source = source;
  }

  get routinePeriod(): Millis {
    const { unmetered, isPushing } = this.#source;
    const allowed = ROUTINE_BYTES[!unmetered ? "public" : isPushing ? "ownAnnouncing" : "own"];
    return Math.min((this.#bytes / allowed) * DAY, LONGEST_PERIOD);
  }

  get isRoutineDue(): boolean {
    return steadyNow(this.#clock) - this.#listedAt >= this.routinePeriod;
  }

  get canAffordNeeded(): boolean {
    return this.#paidAt - steadyNow(this.#clock) <= (BURST - 1) * this.#price;
  }

  listed(bytes: number): void {
    this.#bytes = bytes;
    this.#listedAt = steadyNow(this.#clock);
    this.#paidAt = Math.max(this.#paidAt, this.#listedAt) + this.#price;
    // Cap the debt, so that routine lists cannot delay the next needed one for long.
    this.#paidAt = Math.min(this.#paidAt, this.#listedAt + BURST * this.#price);
  }

  get #price(): Millis {
    return (this.#bytes / NEEDED_BYTES) * DAY;
  }
}
