import { setImmediate, setTimeout } from "node:timers/promises";
import type { Store, Tx } from "./store.ts";

/** In milliseconds: about what it takes to get an alert from the outbox onto the wire. */
const GIVE_WAY = 30;

interface Job<Item, Result> {
  item: Item;
  weight: number;
  resolve(result: Result): void;
  reject(error: unknown): void;
}

/**
 * Lets many small writes share their statements and one sync to disk. Only one of its transactions
 * waits for the database at a time, so an alert is never queued behind more than that one.
 */
export class GroupCommit<Item, Result> {
  readonly #store: Store;
  readonly #capacity: number;
  readonly #work: (tx: Tx, items: Item[]) => Promise<Result[]>;
  readonly #waiting: Job<Item, Result>[] = [];
  #draining = false;
  #asked = false;

  /** `capacity` bounds a group's weight, and so how long it holds the database. */
  constructor(store: Store, capacity: number, work: (tx: Tx, items: Item[]) => Promise<Result[]>) {
    this.#store = store;
    this.#capacity = capacity;
    this.#work = work;
  }

  /** Leaves the database and the event loop to more urgent work before the next group. */
  readonly giveWay = (): void => {
    this.#asked = this.#draining;
  };

  /** Resolves once the item is on disk. */
  write(item: Item, weight = 1): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.#waiting.push({ item, weight, resolve, reject });
      if (!this.#draining) void this.#drain();
    });
  }

  async #drain(): Promise<void> {
    this.#draining = true;
    while (this.#waiting.length > 0) {
      // Two turns: one for the last group's replies, and one for the requests that follow them.
      await setImmediate();
      await setImmediate();
      if (this.#asked) await setTimeout(GIVE_WAY);
      this.#asked = false;
      let load = 0;
      const full = this.#waiting.findIndex(({ weight }, index) => {
        load += weight;
        return index > 0 && load > this.#capacity;
      });
      await this.#commit(this.#waiting.splice(0, full === -1 ? this.#waiting.length : full));
    }
    this.#draining = false;
  }

  async #commit(jobs: Job<Item, Result>[]): Promise<void> {
    let workFailed = false;
    try {
      const results = await this.#store.write(async (tx) => {
        workFailed = true;
        const results = await this.#work(
          tx,
          jobs.map(({ item }) => item),
        );
        workFailed = false;
        return results;
      });
      for (const [n, job] of jobs.entries()) job.resolve(results[n] as Result);
    } catch (error) {
      if (!workFailed || jobs.length === 1) {
        for (const job of jobs) job.reject(error);
        return;
      }
      // One item's failure is its own: halve the group until that item is alone.
      const half = Math.ceil(jobs.length / 2);
      for (const part of [jobs.slice(0, half), jobs.slice(half)]) {
        await setImmediate();
        await this.#commit(part);
      }
    }
  }
}
