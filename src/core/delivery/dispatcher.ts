import { MINUTE, SECOND, sleep, steadyNow } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import { Loop, type Runtime } from "../scheduler/loop.ts";
import type { Store } from "../store/store.ts";
import { amend, type Claim, type Delivery, LEASE, lease } from "./outbox.ts";

/** A part of the outbox that is drained independently of the others. */
export interface Lane {
  /** The `channel` of its rows. */
  readonly name: string;
  /** Jobs that may be under way at once. */
  readonly concurrency: number;
  /**
   * Resolves once something could be sent, so that the most urgent delivery is picked at that
   * moment. With `busy`, each delivery is a job of its own.
   */
  nextClaim(): Promise<Pick<Claim, "limit" | "busy">>;
  /** Sends one job's deliveries, and stores what became of them. */
  deliver(deliveries: Delivery[]): Promise<void>;
}

export interface DispatcherParts extends Runtime {
  store: Store;
}

/** Drains one lane, at least once. Nothing is sent inside a transaction. */
export class Dispatcher {
  readonly loop: Loop;
  readonly #parts: DispatcherParts;
  readonly #lane: Lane;
  readonly #underway = new Map<Promise<void>, Delivery[]>();
  #complainedAt = Number.NEGATIVE_INFINITY;

  constructor(parts: DispatcherParts, lane: Lane) {
    this.#parts = parts;
    this.#lane = lane;
    this.loop = new Loop(parts, {
      purpose: `send to ${lane.name}`,
      period: () => SECOND,
      step: () => this.#sendNext(),
    });
  }

  get underway(): Delivery[] {
    return [...this.#underway.values()].flat();
  }

  /** Runs until the tower stops, and then finishes the sends that are under way. */
  async run(): Promise<void> {
    const { store, signal } = this.#parts;
    store.on("outbox", signal, this.loop.wake);
    await this.loop.run();
    await Promise.all(this.#underway.keys());
  }

  /** Warns once a minute at most. */
  logFailure(count: number, reason: string): void {
    const { log, clock } = this.#parts;
    const loud = steadyNow(clock) - this.#complainedAt >= MINUTE;
    if (loud) this.#complainedAt = steadyNow(clock);
    log[loud ? "warn" : "debug"](
      `Cannot deliver ${count} message(s) through ${this.#lane.name}: ${reason}. Still trying.`,
    );
  }

  async #sendNext(): Promise<"again" | undefined> {
    const { store, clock, signal } = this.#parts;
    if (this.#underway.size >= this.#lane.concurrency) return;
    const nextClaim = await this.#lane.nextClaim();
    if (signal.aborted) return;
    const except = this.underway.map(({ id }) => id);
    const claim = { ...nextClaim, except, channel: this.#lane.name, state: "waiting" } as const;
    const deliveries = await lease(store, () => ({ ...claim, now: clock.now() }));
    if (deliveries.length === 0) return;
    for (const job of claim.busy ? deliveries.map((one) => [one]) : [deliveries]) this.#start(job);
    return "again";
  }

  #start(job: Delivery[]): void {
    const work = this.#holding(job)
      .catch((error: unknown) => this.logFailure(job.length, reasonOf(error)))
      .finally(() => {
        this.#underway.delete(work);
        this.loop.wake();
      });
    this.#underway.set(work, job);
    void this.#parts.scheduler?.track(work);
  }

  /** Renews the lease for as long as the job lasts. If that fails, the worst is a duplicate. */
  async #holding(job: Delivery[]): Promise<void> {
    const { store, clock } = this.#parts;
    const over = new AbortController();
    const renewing = (async () => {
      for (;;) {
        await sleep(clock, LEASE / 3, over.signal);
        if (over.signal.aborted) return;
        const renewal = store.write((tx) => amend(tx, job, { due_at: clock.now() + LEASE }));
        await Promise.allSettled([renewal]);
      }
    })();
    await this.#lane.deliver(job).finally(() => over.abort());
    await renewing;
  }
}
