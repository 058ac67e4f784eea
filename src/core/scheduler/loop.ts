import { setImmediate } from "node:timers/promises";
import { backoff, type Clock, MINUTE, type Millis, SECOND, steadyNow } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import type { Log } from "../log.ts";
import type { Scheduler } from "./scheduler.ts";

/** What every long-running part needs. It stops when `signal` aborts. */
export interface Runtime {
  clock: Clock;
  log: Log;
  signal: AbortSignal;
  /** A tower has one. A command that only asks a source something needs none. */
  scheduler?: Scheduler | undefined;
}

export interface Task {
  /** Completes "Cannot …" in the log. */
  purpose: string;
  /** Time from the start of one step to the start of the next. */
  period(): Millis;
  /** Returns "again" when more work is waiting. */
  step(): Promise<"again" | undefined>;
  failed?(error: unknown): void;
}

const LONGEST_RETRY = 5 * SECOND;

/** Repeats a task until the signal aborts. A step that fails is logged and retried. */
export class Loop {
  readonly #runtime: Runtime;
  readonly #task: Task;
  #woken = false;
  #endWait: (() => void) | undefined;
  #failures = 0;
  #failingSince: Millis | undefined;
  #complainedAt = Number.NEGATIVE_INFINITY;

  constructor(runtime: Runtime, task: Task) {
    this.#runtime = runtime;
    this.#task = task;
  }

  /** Asks for a step now. During a step, it asks for another one straight after. */
  readonly wake = (): void => {
    this.#woken = true;
    this.#endWait?.();
  };

  /** The task's purpose, if it has been failing since `time` (by `steadyNow`) or earlier. */
  stuckSince(time: Millis): string | undefined {
    return this.#failingSince !== undefined && this.#failingSince <= time
      ? this.#task.purpose
      : undefined;
  }

  run(): Promise<void> {
    const running = this.#repeat();
    return this.#runtime.scheduler?.adopt(this, running) ?? running;
  }

  async #repeat(): Promise<void> {
    const { signal, scheduler } = this.#runtime;
    signal.addEventListener("abort", this.wake);
    while (!signal.aborted) {
      this.#woken = false;
      const step = this.#step();
      const delay = await (scheduler?.track(step) ?? step);
      if (delay > 0) await this.#wait(delay);
      if (delay <= 0 || this.#woken) await setImmediate();
    }
  }

  async #wait(delay: Millis): Promise<void> {
    if (this.#woken) return;
    let cancel = (): void => {};
    await new Promise<void>((resolve) => {
      this.#endWait = resolve;
      cancel = this.#runtime.clock.after(delay, resolve);
    });
    cancel();
  }

  async #step(): Promise<Millis> {
    const { clock, signal } = this.#runtime;
    const startedAt = steadyNow(clock);
    try {
      const outcome = await this.#task.step();
      this.#recovered();
      if (outcome === "again") return 0;
      return this.#task.period() - (steadyNow(clock) - startedAt);
    } catch (error) {
      if (signal.aborted) return 0;
      this.#failed(error);
      const longest = Math.max(this.#task.period(), LONGEST_RETRY);
      return backoff(this.#failures, SECOND / 2, longest);
    }
  }

  #failed(error: unknown): void {
    const { clock, log } = this.#runtime;
    this.#failures++;
    this.#failingSince ??= steadyNow(clock);
    this.#task.failed?.(error);
    if (steadyNow(clock) - this.#complainedAt < MINUTE) return;
    this.#complainedAt = steadyNow(clock);
    log.warn(`Cannot ${this.#task.purpose}: ${reasonOf(error)}. Still trying.`);
  }

  #recovered(): void {
    if (this.#failures > 1) {
      this.#runtime.log.info(`Able to ${this.#task.purpose} again.`);
      this.#complainedAt = Number.NEGATIVE_INFINITY;
    }
    this.#failures = 0;
    this.#failingSince = undefined;
  }
}
