import {
  backoff,
  type Clock,
  HOUR,
  MINUTE,
  type Millis,
  SECOND,
  steadyNow,
} from "../../lib/clock.ts";

/**
 * The queues of a server, the most urgent first. Each must leave so many requests of the budget
 * unspent, so that a more urgent one finds some when it needs them.
 */
const RESERVES = {
  /** The tip, and new blocks. */
  block: 0,
  /** After downtime: whether the watched coins were spent meanwhile. */
  check: 8,
  /** A rescue that no server has yet, and what is needed to price one. */
  rescue: 12,
  /** The mempool, and whatever a person is waiting for. */
  live: 14,
  /** Old blocks. A race ends only once its block is read, so rebroadcasts must not crowd them out. */
  catchUp: 17,
  /** A rescue that is being rebroadcast unchanged. */
  resend: 20,
  /** Look-backs and history. */
  spare: 24,
};

type Queue = keyof typeof RESERVES;

const QUEUES = Object.keys(RESERVES) as Queue[];

/** A request that has a deadline of its own. */
export interface TimedUrgency {
  queue: Queue;
  /** Within a queue, the lowest goes first. */
  deadline: number;
  /** Takes the request out of the queue, unless it has been sent. */
  withdrawn: AbortSignal;
}

export type Urgency = Queue | TimedUrgency;

/** Requests that may be saved up. */
const BURST = 60;

/**
 * A test network that shares a server with mainnet may send only while the saved budget is nearly
 * full.
 */
const TEST_NETWORK_RESERVE = BURST - 8;

/**
 * No queue starves: one request in so many is its own, whatever the reserves. That leaves half
 * of the server to the tip and to blocks, new or old.
 */
const FAIR_TURN = 10;

/** The parts of a budget that polling takes. Mainnet's is split between the tip and the mempool. */
const POLLING_SHARE = { usual: 0.6, testNetwork: 0.2 };

/** Esplora's stock nginx set-up allows five requests a second. */
const PUBLIC_SPACING: Millis = 220;

/** The spacing that a 429 teaches. It shrinks again with time, as the limit may have been lifted. */
const LEARNT = { least: 125, most: 10 * SECOND, growth: 1.5, halfLife: 10 * MINUTE };

/**
 * A shared server may refuse a few requests whatever our pace, and those alone would slow us to a
 * crawl. So a refusal after this many answers does not widen a spacing that is this long.
 */
const STRAY_REFUSAL = { after: 20, spacing: SECOND };

/**
 * When more than one request in `oneIn` is served only after a 503, and more than `run` show it, the
 * server is taken to throttle. It may just be unreliable, so the spacing stays short.
 */
const LEARNT_FROM_503 = { oneIn: 6, run: 2, most: SECOND };

/** A server that has served a request within this time is not down. */
const JUST_NOW: Millis = 5 * SECOND;

interface Waiter {
  queue: Queue;
  yields: boolean;
  deadline: number;
  grant(): void;
}

/** Permission to send one request. Its holder reports how the server answered. */
export interface Permit {
  served(how?: { after503: boolean }): void;
  /** The server said 429. */
  throttled(retryAfter: Millis | undefined): void;
}

/** One source's handle on its server's scheduler. */
export interface RequestGate {
  /** Requests an hour. Undefined for a server of one's own. */
  readonly budget: number | undefined;
  /** Whether requests have to wait for each other, by a budget or because the server throttles. */
  readonly isLimited: boolean;
  /** How often this source may ask for the tip, and as often for the mempool. */
  readonly pollPeriod: Millis;
  /** How long the server has told us to stay away. */
  readonly pausedFor: Millis;
  readonly hasJustServed: boolean;
  /** Waits until one request may be sent. */
  enter(urgency: Urgency, signal: AbortSignal): Promise<Permit>;
}

/** Decides which request goes to one server next, and when. Every source on that server shares it. */
export class RequestScheduler {
  readonly #clock: Clock;
  readonly #budget: number | undefined;
  readonly #sources: Record<keyof typeof POLLING_SHARE, number>;
  /** In order of arrival. */
  readonly #waiting = new Set<Waiter>();
  readonly #servedAt = new Map<string, Millis>();
  readonly #startedAt: Millis;
  #tokens = BURST;
  #refilledAt: Millis;
  #sentAt = Number.NEGATIVE_INFINITY;
  #lastQueue: Queue | undefined;
  #pausedUntil = Number.NEGATIVE_INFINITY;
  #learnt = { spacing: 0, at: 0 };
  #refusalsInARow = 0;
  #servedInARow = 0;
  #pauses = 0;
  #answeredAt = Number.NEGATIVE_INFINITY;
  /** Rises with each request that was served only after a 503, and falls with every other. */
  #recent503s = 0;
  #cancelTimer = (): void => {};

  /** `sources` counts those that will use it. A `testNetwork` is one that shares it with mainnet. */
  constructor(
    clock: Clock,
    budget: number | undefined,
    sources: Record<keyof typeof POLLING_SHARE, number>,
  ) {
    this.#clock = clock;
    this.#budget = budget;
    this.#sources = sources;
    this.#startedAt = steadyNow(clock);
    this.#refilledAt = this.#startedAt;
  }

  gateFor(kind: keyof typeof POLLING_SHARE): RequestGate {
    const scheduler = this;
    return {
      budget: this.#budget,
      get isLimited() {
        return scheduler.#interval > 0;
      },
      get pollPeriod() {
        const period = (2 * scheduler.#sources[kind] * scheduler.#interval) / POLLING_SHARE[kind];
        return Math.max(Math.round(period), SECOND);
      },
      get pausedFor() {
        return Math.max(scheduler.#pausedUntil - steadyNow(scheduler.#clock), 0);
      },
      get hasJustServed() {
        return steadyNow(scheduler.#clock) - scheduler.#answeredAt < JUST_NOW;
      },
      enter: (urgency, signal) => this.#enter(urgency, kind === "testNetwork", signal),
    };
  }

  /** The least time between two requests. */
  get #spacing(): Millis {
    const { spacing, at } = this.#learnt;
    const learnt = spacing * 0.5 ** ((steadyNow(this.#clock) - at) / LEARNT.halfLife);
    const known = this.#budget === undefined ? 0 : PUBLIC_SPACING;
    return Math.max(learnt < LEARNT.least / 4 ? 0 : Math.ceil(learnt), known);
  }

  /** The time for each request, in the long run. */
  get #interval(): Millis {
    return Math.max(this.#budget === undefined ? 0 : HOUR / this.#budget, this.#spacing);
  }

  #enter(urgency: Urgency, yields: boolean, stop: AbortSignal): Promise<Permit> {
    const timed = typeof urgency === "string" ? undefined : urgency;
    const signals = timed ? [stop, timed.withdrawn] : [stop];
    return new Promise((resolve, reject) => {
      for (const signal of signals) signal.throwIfAborted();
      const leave = (): void => {
        this.#waiting.delete(waiter);
        for (const signal of signals) signal.removeEventListener("abort", abandon);
      };
      const abandon = (): void => {
        leave();
        if (this.#waiting.size === 0) this.#cancelTimer();
        reject(new Error("the request was withdrawn"));
      };
      const waiter: Waiter = {
        queue: timed?.queue ?? (urgency as Queue),
        deadline: timed?.deadline ?? Number.NEGATIVE_INFINITY,
        yields,
        grant: () => {
          leave();
          resolve(this.#permit());
        },
      };
      this.#waiting.add(waiter);
      this.#dispatch();
      if (!this.#waiting.has(waiter)) return;
      for (const signal of signals) signal.addEventListener("abort", abandon);
    });
  }

  #permit(): Permit {
    // What was under way when a pause began says nothing new about the server.
    const pauses = this.#pauses;
    return {
      served: (how) => {
        if (pauses === this.#pauses) this.#refusalsInARow = 0;
        this.#answeredAt = steadyNow(this.#clock);
        this.#servedInARow++;
        this.#count503(how?.after503 ?? false);
      },
      throttled: (retryAfter) => {
        if (pauses === this.#pauses) this.#slowDown();
        // The cap keeps a server from blinding us for long.
        if (retryAfter)
          this.#pausedUntil = steadyNow(this.#clock) + Math.min(retryAfter, 10 * MINUTE);
        this.#dispatch();
      },
    };
  }

  /** A refusal after a success means "too fast". Further ones mean "not now", and teach no pace. */
  #slowDown(): void {
    const now = steadyNow(this.#clock);
    this.#pauses++;
    const isStray =
      this.#servedInARow >= STRAY_REFUSAL.after && this.#spacing >= STRAY_REFUSAL.spacing;
    this.#servedInARow = 0;
    if (this.#refusalsInARow++ === 0 && !isStray) this.#widenSpacing(LEARNT.most);
    // Public servers ban clients that keep retrying, so a second refusal there earns a long pause.
    const pause =
      this.#budget === undefined || this.#refusalsInARow === 1
        ? backoff(this.#refusalsInARow, SECOND / 2, 8 * SECOND)
        : backoff(this.#refusalsInARow - 1, 5 * SECOND, 5 * MINUTE);
    this.#pausedUntil = now + pause;
  }

  #count503(happened: boolean): void {
    const { oneIn, run, most } = LEARNT_FROM_503;
    this.#recent503s = Math.max(this.#recent503s + (happened ? 1 : -1 / (oneIn - 1)), 0);
    if (this.#recent503s <= run) return;
    this.#recent503s = 0;
    if (this.#spacing < most) this.#widenSpacing(most);
  }

  #widenSpacing(most: Millis): void {
    const spacing = Math.max(this.#spacing * LEARNT.growth, LEARNT.least);
    this.#learnt = { spacing: Math.min(spacing, most), at: steadyNow(this.#clock) };
  }

  /** Grants every request that may be sent now, and sets a timer for the rest. */
  #dispatch(): void {
    this.#cancelTimer();
    while (this.#waiting.size > 0) {
      const now = steadyNow(this.#clock);
      const untilToken = this.#refill(now);
      const wait = Math.max(this.#pausedUntil, this.#sentAt + this.#spacing) - now;
      const next = wait > 0 ? undefined : this.#next(now);
      if (!next) {
        this.#cancelTimer = this.#clock.after(wait > 0 ? wait : untilToken, () => this.#dispatch());
        return;
      }
      if (this.#budget !== undefined) this.#tokens--;
      this.#sentAt = now;
      this.#lastQueue = next.queue;
      this.#servedAt.set(queueKey(next), now);
      next.grant();
    }
  }

  /** Returns the time until there is one more whole token. */
  #refill(now: Millis): Millis {
    if (this.#budget === undefined) return 0;
    const interval = HOUR / this.#budget;
    this.#tokens = Math.min(this.#tokens + (now - this.#refilledAt) / interval, BURST);
    this.#refilledAt = now;
    return Math.ceil((1 - (this.#tokens % 1)) * interval);
  }

  #next(now: Millis): Waiter | undefined {
    const overdueSince = now - FAIR_TURN * this.#interval;
    let best: { waiter: Waiter; rank: number } | undefined;
    for (const waiter of this.#waiting) {
      const { queue, yields, deadline } = waiter;
      const overdue = (this.#servedAt.get(queueKey(waiter)) ?? this.#startedAt) <= overdueSince;
      const reserve = yields ? TEST_NETWORK_RESERVE : overdue ? 0 : RESERVES[queue];
      if (this.#tokens < reserve + 1) continue;
      const tier = (yields ? 2 : 0) + (overdue ? 0 : 1);
      // A run of blocks takes turns with new rescues, whose deadline does not wait for a catch-up.
      const stepsBack = queue === "block" && this.#lastQueue === "block";
      const place = stepsBack ? QUEUES.indexOf("rescue") + 0.5 : QUEUES.indexOf(queue);
      const rank = tier * QUEUES.length + place;
      const better = !best || rank < best.rank;
      if (better || (rank === best?.rank && deadline < best.waiter.deadline))
        best = { waiter, rank };
    }
    return best?.waiter;
  }
}

const queueKey = ({ queue, yields }: Waiter): string => (yields ? `test ${queue}` : queue);
