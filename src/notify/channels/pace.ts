import { type Clock, type Millis, SECOND, sleep } from "../../base/clock.ts";

/**
 * Keeps to a limit per second as the receiver would count it. We cannot know when a request
 * arrived, so its share is only free again a second after its answer.
 */
export class Pace {
  readonly #clock: Clock;
  readonly #limit: number;
  #shares: { size: number; freeAt: Millis }[] = [];
  #pausedUntil: Millis = 0;

  constructor(clock: Clock, limit: number) {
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
    const share = { size, freeAt: Number.POSITIVE_INFINITY };
    this.#shares.push(share);
    try {
      return await request();
    } finally {
      share.freeAt = this.#clock.now() + SECOND;
    }
  }

  pause(duration: Millis): void {
    this.#pausedUntil = this.#clock.now() + duration;
  }

  #wait(size: number): Millis {
    const now = this.#clock.now();
    this.#shares = this.#shares.filter((share) => share.freeAt > now);
    const used = this.#shares.reduce((sum, share) => sum + share.size, 0);
    if (used + size <= this.#limit) return this.#pausedUntil - now;
    return Math.min(SECOND, ...this.#shares.map((share) => share.freeAt - now));
  }
}
