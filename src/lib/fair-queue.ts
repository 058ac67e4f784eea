/** The caller has too much work queued already. The message is safe to show to them. */
export class TooMuchWaiting extends Error {}

const MOST_WAITING = 100;

interface Waiter {
  owner: string;
  start(): void;
}

/** Runs work in order of arrival, at most `limit` pieces at once, and one at a time for each owner. */
export class FairQueue {
  readonly #limit: number;
  readonly #running = new Set<string>();
  readonly #waiting = new Set<Waiter>();

  constructor(limit = Number.POSITIVE_INFINITY) {
    this.#limit = limit;
  }

  async run<T>(owner: string, work: () => Promise<T>): Promise<T> {
    if ([...this.#waiting].filter((other) => other.owner === owner).length >= MOST_WAITING)
      throw new TooMuchWaiting("Too many of your requests are waiting. Let those finish first.");
    await new Promise<void>((start) => {
      this.#waiting.add({ owner, start });
      this.#startNext();
    });
    try {
      return await work();
    } finally {
      this.#running.delete(owner);
      // Its next piece goes behind everyone who has been waiting meanwhile.
      for (const waiter of [...this.#waiting]) {
        if (waiter.owner === owner && this.#waiting.delete(waiter)) this.#waiting.add(waiter);
      }
      this.#startNext();
    }
  }

  #startNext(): void {
    for (const waiter of this.#waiting) {
      if (this.#running.size >= this.#limit) return;
      if (this.#running.has(waiter.owner)) continue;
      this.#waiting.delete(waiter);
      this.#running.add(waiter.owner);
      waiter.start();
    }
  }
}
