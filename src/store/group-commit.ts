import { setImmediate, setTimeout } from "node:timers/promises";
import type { Store, Tx } from "./store.ts";

/** In milliseconds: about what it takes to get an alert from the outbox onto the wire. */
const GIVE_WAY = 30;

interface Job {
  weight: number;
  /** Does the work, and returns what tells the caller once it is committed. */
  run(tx: Tx): Promise<() => void>;
  reject(error: unknown): void;
}

/**
 * Lets many small writes share one sync to disk. Only one of its transactions waits for the
 * database at a time, so an alert is never queued behind more than that one.
 */
export class GroupCommit {
  readonly #store: Store;
  readonly #capacity: number;
  readonly #waiting: Job[] = [];
  #draining = false;
  #yieldFor = 0;

  /** `capacity` bounds the total weight of a group, and so how long it holds the database. */
  constructor(store: Store, capacity: number) {
    this.#store = store;
    this.#capacity = capacity;
  }

  /** Leaves the database and the event loop to more urgent work before the next group. */
  readonly giveWay = (): void => {
    this.#yieldFor = GIVE_WAY;
  };

  /** As `Store.write`, except that `work` may be rolled back and run again. */
  write<T>(weight: number, work: (tx: Tx) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const run = async (tx: Tx): Promise<() => void> => {
        const result = await work(tx);
        return () => resolve(result);
      };
      this.#waiting.push({ weight, run, reject });
      if (!this.#draining) void this.#drain();
    });
  }

  async #drain(): Promise<void> {
    this.#draining = true;
    while (this.#waiting.length > 0) {
      await setImmediate();
      if (this.#yieldFor > 0) await setTimeout(this.#yieldFor);
      this.#yieldFor = 0;
      let load = 0;
      const full = this.#waiting.findIndex(({ weight }, index) => {
        load += weight;
        return index > 0 && load > this.#capacity;
      });
      await this.#commit(this.#waiting.splice(0, full === -1 ? this.#waiting.length : full));
    }
    this.#draining = false;
  }

  async #commit(jobs: Job[]): Promise<void> {
    const finished: (() => void)[] = [];
    let culprit: Job | undefined;
    try {
      await this.#store.write(async (tx) => {
        finished.length = 0;
        for (const job of jobs) {
          culprit = job;
          finished.push(await job.run(tx));
        }
        culprit = undefined;
      });
      for (const tell of finished) tell();
    } catch (error) {
      // One job's failure is its own: the others go again without it.
      if (culprit) this.#waiting.unshift(...jobs.filter((job) => job !== culprit));
      for (const job of culprit ? [culprit] : jobs) job.reject(error);
    }
  }
}
