import {
  type Clock,
  type Millis,
  type Pause,
  remaining,
  SECOND,
  sleep,
} from "../../../lib/clock.ts";

/**
 * Keeps to a limit per second as the receiver would count it. We cannot know when a request
 * arrived, so it counts against the limit until a second after its reply.
 */
export class RateLimiter {
  readonly #clock: Clock;
  readonly #limit: () => number;
  #shares: { size: number; pause: Pause }[] = [];
  #pause: Pause = { from: 0, length: 0 };

  constructor(clock: Clock, limit: () => number) {
    this.#clock = clock;
    this.#limit = limit;
  }

  /** Resolves when `size` more would fit, or when `signal` aborts. */
  async room(size: number, signal: AbortSignal): Promise<void> {
    while (this.#wait(size) > 0 && !signal.aborted)
      await sleep(this.#clock, this.#wait(size), signal);
  }

  async run<T>(size: number, signal: AbortSignal, request: () => Promise<T>): Promise<T> {
    while (this.#wait(size) > 0) {
      await this.room(size, signal);
      signal.throwIfAborted();
    }
    const share = { size, pause: { from: 0, length: Number.POSITIVE_INFINITY } };
    this.#shares.push(share);
    try {
      return await request();
    } finally {
      share.pause = { from: this.#clock.now(), length: SECOND };
    }
  }

  pause(duration: Millis): void {
    this.#pause = { from: this.#clock.now(), length: duration };
  }

  #wait(size: number): Millis {
    const now = this.#clock.now();
    this.#shares = this.#shares.filter((share) => remaining(share.pause, now) > 0);
    const used = this.#shares.reduce((sum, share) => sum + share.size, 0);
    if (used === 0 || used + size <= this.#limit()) return remaining(this.#pause, now);
    return Math.min(SECOND, ...this.#shares.map((share) => remaining(share.pause, now)));
  }
}
