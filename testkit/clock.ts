import { setTimeout } from "node:timers/promises";

/** Real time between two steps, for what happens outside this process. */
const PAUSE = 4;

/** Work that never ends must not stop the clock for good. */
const LONGEST_LULL = 250;

/** A clock that only moves when it is told to. */
export class TestClock {
  #now;
  #timers = new Set();
  #idleness = new Set();

  constructor(now = Date.UTC(2030, 0, 1, 9)) {
    this.#now = now;
  }

  now() {
    return this.#now;
  }

  after(delay, action) {
    const timer = { at: this.#now + delay, action };
    this.#timers.add(timer);
    return () => this.#timers.delete(timer);
  }

  /** As when the system's time is corrected: timers still run for as long as they were set to. */
  setBack(time) {
    this.#now -= time;
    for (const timer of this.#timers) timer.at -= time;
  }

  advance(time) {
    this.#now += time;
    for (const timer of [...this.#timers].sort((a, b) => a.at - b.at)) {
      if (timer.at <= this.#now && this.#timers.delete(timer)) timer.action();
    }
  }

  /** `idle` resolves when some tower has no work under way. Returns the function that forgets it. */
  waitFor(idle) {
    let pending;
    const shared = () => {
      pending ??= idle().finally(() => {
        pending = undefined;
      });
      return pending;
    };
    this.#idleness.add(shared);
    return () => this.#idleness.delete(shared);
  }

  /**
   * Lets time pass in steps until `check` gives something, and returns that. Time stands still while
   * a tower computes, so that a busy machine makes nothing overdue. What had the same cause as the
   * awaited thing is finished too, so that a test may assert it next.
   */
  async until(check, step = 200) {
    const result = await eventually(check, async () => {
      await Promise.all([this.#lull(PAUSE), setTimeout(PAUSE)]);
      this.advance(step);
    });
    await this.#lull(100);
    return result;
  }

  /** Ends when the towers are idle, or have only waited for `quiet` ms, perhaps on this clock. */
  async #lull(quiet) {
    const idle = Promise.all([...this.#idleness].map((isIdle) => isIdle())).then(() => true);
    for (const end = performance.now() + LONGEST_LULL; performance.now() < end; ) {
      const before = performance.eventLoopUtilization();
      if (await Promise.race([idle, setTimeout(quiet, false, { ref: false })])) return;
      if (performance.eventLoopUtilization(before).utilization < 0.3) return;
    }
  }

  /** Lets time pass until `work` is done. Awaited bare, work that waits on this clock never ends. */
  async during(work, step = undefined) {
    let done = false;
    void Promise.allSettled([work]).then(() => {
      done = true;
    });
    await this.until(() => done, step);
    return work;
  }
}

/** It only ends a test that hangs, so it is long enough for a machine that is busy with much else. */
const PATIENCE = Number(process.env.TEST_PATIENCE ?? 200_000);

/** Polls while real I/O goes on. In real time it asks less and less often, to leave the cores to the work. */
export async function eventually(check, between = undefined, patience = PATIENCE) {
  let pause = PAUSE;
  const deadline = performance.now() + patience;
  for (;;) {
    const result = await check();
    if (result) return result;
    if (performance.now() > deadline) throw new Error(`Never came true: ${check}`);
    pause = Math.min(pause * 1.5, 150);
    await (between ? between() : setTimeout(pause));
  }
}
