import { setImmediate } from "node:timers/promises";
import { type Clock, MINUTE, type Millis, steadyNow } from "../../lib/clock.ts";

/** A task that has failed at every try for this long is reported in health. */
const STUCK_AFTER: Millis = 5 * MINUTE;

interface Running {
  stuckSince(time: Millis): string | undefined;
}

/** Knows the background work of one tower: whether any is under way, and which keeps failing. */
export class Scheduler {
  readonly #clock: Clock;
  readonly #underway: Set<Promise<unknown>>;
  readonly #loops = new Set<Running>();

  constructor(clock: Clock, underway = new Set<Promise<unknown>>()) {
    this.#clock = clock;
    this.#underway = underway;
  }

  /** For a part that reports its own stuck tasks. Its work still counts for `idle`. */
  branch(): Scheduler {
    return new Scheduler(this.#clock, this.#underway);
  }

  /** Counts a loop among this scheduler's for as long as `run` lasts. */
  async adopt(loop: Running, run: Promise<void>): Promise<void> {
    this.#loops.add(loop);
    await run.finally(() => this.#loops.delete(loop));
  }

  /** Counts `work` as under way until it ends, and returns it. */
  track<T>(work: Promise<T>): Promise<T> {
    const done = (): boolean => this.#underway.delete(ended);
    const ended: Promise<unknown> = work.then(done, done);
    this.#underway.add(ended);
    return work;
  }

  /** Resolves when nothing is under way, and every loop is waiting for its time or for a notice. */
  async idle(): Promise<void> {
    // A loop that has just been woken begins its step on the next turn of the event loop.
    for (let quietTurns = 0; quietTurns < 2; await setImmediate()) {
      quietTurns = this.#underway.size === 0 ? quietTurns + 1 : 0;
      await Promise.all(this.#underway);
    }
  }

  /** The purposes of the tasks that keep failing. */
  stuck(): string[] {
    const since = steadyNow(this.#clock) - STUCK_AFTER;
    return [...this.#loops].flatMap((loop) => loop.stuckSince(since) ?? []);
  }
}

/** The cause is left to the log, because the health page is public. */
export const stuckProblem = (purpose: string): string => `Cannot ${purpose}. The log says why.`;
