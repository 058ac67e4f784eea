import type { FastifyRateLimitStore } from "@fastify/rate-limit";
import { type Millis, steadyNow, systemClock } from "../../lib/clock.ts";

/** How many IP addresses are tracked. Beyond that, the oldest count is forgotten. */
const MAX_ADDRESSES = 10_000;

type Callback = (error: Error | null, result: { current: number; ttl: Millis }) => void;

/** Replaces the rate limit plugin's store, which locks everyone out when the clock is set back. */
export class SteadyRateStore implements FastifyRateLimitStore {
  readonly #windows = new Map<string, { current: number; endsAt: Millis }>();

  incr(address: string, done: Callback, windowLength: Millis): void {
    const now = steadyNow(systemClock);
    let window = this.#windows.get(address);
    if (!window || window.endsAt <= now) {
      window = { current: 0, endsAt: now + windowLength };
      this.#windows.delete(address);
      this.#windows.set(address, window);
      if (this.#windows.size > MAX_ADDRESSES)
        this.#windows.delete(this.#windows.keys().next().value as string);
    }
    done(null, { current: ++window.current, ttl: window.endsAt - now });
  }

  child(): SteadyRateStore {
    return new SteadyRateStore();
  }
}
