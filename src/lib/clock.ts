export type Millis = number;

export const SECOND: Millis = 1000;
export const MINUTE: Millis = 60 * SECOND;
export const HOUR: Millis = 60 * MINUTE;
export const DAY: Millis = 24 * HOUR;
export const WEEK: Millis = 7 * DAY;

export interface Clock {
  now(): Millis;
  /** Calls `action` once after `delay`. The returned function cancels that. */
  after(delay: Millis, action: () => void): () => void;
}

export const systemClock: Clock = {
  now: () => Date.now(),
  after(delay, action) {
    const timer = setTimeout(action, delay);
    return () => clearTimeout(timer);
  },
};

const readings = new WeakMap<Clock, { last: Millis; setBack: Millis }>();

/**
 * The clock's time, as it would be had nobody set it back. Use it for every duration that is kept in
 * memory, and `clock.now()` for a time that is stored or shown.
 */
export function steadyNow(clock: Clock): Millis {
  const now = clock.now();
  const reading = readings.get(clock) ?? { last: now, setBack: 0 };
  reading.setBack += Math.max(reading.last - now, 0);
  reading.last = now;
  readings.set(clock, reading);
  return now + reading.setBack;
}

/** How far the clock has been set back in all, since this process first read it. */
export function totalSetBack(clock: Clock): Millis {
  steadyNow(clock);
  return readings.get(clock)?.setBack ?? 0;
}

/** Resolves after `delay`, or as soon as `signal` aborts. */
export function sleep(clock: Clock, delay: Millis, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve();
    const finish = (): void => {
      cancel();
      signal?.removeEventListener("abort", finish);
      resolve();
    };
    const cancel = clock.after(delay, finish);
    signal?.addEventListener("abort", finish);
  });
}

/** Waits for `work`, but no longer than `patience`. The work itself goes on. */
export async function waitAtMost(
  clock: Clock,
  patience: Millis,
  work: Promise<unknown>,
): Promise<void> {
  const over = new AbortController();
  await Promise.race([Promise.allSettled([work]), sleep(clock, patience, over.signal)]);
  over.abort();
}

/** `first`, doubled for each failure after the first one, up to `longest`. */
export function backoff(failures: number, first: Millis, longest: Millis): Millis {
  return Math.min(first * 2 ** Math.min(Math.max(failures - 1, 0), 30), longest);
}

export interface Pause {
  from: Millis;
  length: Millis;
}

/** What is left of a pause. A wall clock that was set back ends it, rather than stretching it. */
export function remaining({ from, length }: Pause, now: Millis): Millis {
  return now < from ? 0 : Math.max(from + length - now, 0);
}
