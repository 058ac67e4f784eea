import {
  backoff,
  type Clock,
  HOUR,
  MINUTE,
  type Millis,
  remaining,
  SECOND,
  sleep,
} from "../base/clock.ts";

/** `live` looks for news, `block` fetches what is known to be due, `spare` can wait. */
export type Urgency = "live" | "block" | "spare";

const BURST = 60;

/** Requests that each kind of work must leave unspent, so that none starves a more urgent one. */
const RESERVE: Record<Urgency, number> = { live: 0, block: 8, spare: 24 };

/** Esplora's stock nginx set-up allows five requests a second. */
const SPACING: Millis = 220;

/** What we may ask of one server. Every source on that server shares it. */
export class Budget {
  /** Undefined for a server of one's own. */
  readonly perHour: number | undefined;
  readonly #clock: Clock;
  readonly #sharers: number;
  #tokens = BURST;
  #refilledAt: Millis;
  #pause = { from: 0, length: 0 };
  #refusals = 0;

  constructor(clock: Clock, perHour: number | undefined, sharers: number) {
    this.#clock = clock;
    this.#sharers = sharers;
    this.perHour = perHour;
    this.#refilledAt = clock.now();
  }

  /** How often each source may ask for the tip and the mempool: together, 60% of the budget. */
  get pollPeriod(): Millis {
    if (this.perHour === undefined) return SECOND;
    return Math.max((2 * this.#sharers * HOUR) / (0.6 * this.perHour), SECOND);
  }

  /** How long until any request may be sent, however urgent. */
  get pausedFor(): Millis {
    return remaining(this.#pause, this.#clock.now());
  }

  /** Waits until one request may be sent. */
  async spend(urgency: Urgency, signal: AbortSignal): Promise<void> {
    for (let wait = this.#wait(urgency); wait > 0; wait = this.#wait(urgency)) {
      await sleep(this.#clock, wait, signal);
      signal.throwIfAborted();
    }
    if (this.perHour === undefined) return;
    this.#tokens--;
    this.#pause = { from: this.#clock.now(), length: SPACING };
  }

  /** The server said 429. Its `Retry-After` is capped, so that it cannot blind us for long. */
  refused(retryAfter: Millis | undefined): void {
    this.#refusals++;
    const pause =
      this.perHour === undefined
        ? backoff(this.#refusals, SECOND, 8 * SECOND)
        : backoff(this.#refusals, 5 * SECOND, 5 * MINUTE);
    this.#pause = { from: this.#clock.now(), length: Math.min(retryAfter ?? pause, 10 * MINUTE) };
  }

  served(): void {
    this.#refusals = 0;
  }

  #wait(urgency: Urgency): Millis {
    const now = this.#clock.now();
    const paused = this.pausedFor;
    if (this.perHour === undefined) return paused;
    const interval = HOUR / this.perHour;
    this.#tokens = Math.min(BURST, this.#tokens + Math.max(now - this.#refilledAt, 0) / interval);
    this.#refilledAt = now;
    const short = Math.ceil((RESERVE[urgency] + 1 - this.#tokens) * interval);
    // When the pause ends, live work goes first.
    return Math.max(short, paused > 0 && urgency !== "live" ? paused + 5 : paused);
  }
}
