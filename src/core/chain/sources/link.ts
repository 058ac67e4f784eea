import { backoff, MINUTE, type Millis, SECOND, sleep, steadyNow } from "../../../lib/clock.ts";
import { reasonOf } from "../../../lib/errors.ts";
import type { Runtime } from "../../scheduler/loop.ts";

const PING_PERIOD: Millis = 10 * SECOND;

/** Pings that may go unanswered before the connection counts as dead. */
const UNANSWERED_PINGS = 2;

/** An open connection that pushes news. */
export interface Link {
  /** Rejects, with the reason, when the connection ends. */
  ended: Promise<never>;
  /** How many messages have come so far. A link that times its own pings out leaves this out. */
  heard?(): number;
  ping(): void;
  close(): void;
}

export interface LinkPlan {
  /** Completes "No live news from …" in the log. */
  name: string;
  longestPause: Millis;
  /** Resolves once news is flowing. */
  connect(): Promise<Link>;
  /** Called when the link comes up, and when it goes down. */
  changed(up: boolean): void;
}

/** Keeps a link open until the tower stops. One that has gone silent is replaced. */
export async function keepLinked(runtime: Runtime, plan: LinkPlan): Promise<void> {
  const { clock, log, signal } = runtime;
  let failures = 0;
  let complainedAt: Millis | undefined;
  while (!signal.aborted) {
    const startedAt = steadyNow(clock);
    try {
      const link = await plan.connect();
      if (complainedAt !== undefined && failures > 1)
        log.info(`Live news from ${plan.name} is back.`);
      plan.changed(true);
      await hold(runtime, link).finally(() => plan.changed(false));
    } catch (error) {
      if (signal.aborted) return;
      failures = steadyNow(clock) - startedAt > MINUTE ? 1 : failures + 1;
      if (complainedAt === undefined || steadyNow(clock) - complainedAt >= MINUTE) {
        log.warn(`No live news from ${plan.name}: ${reasonOf(error)}. Polling meanwhile.`);
        complainedAt = steadyNow(clock);
      }
    }
    await sleep(clock, backoff(failures, SECOND / 2, plan.longestPause), signal);
  }
}

async function hold({ clock, signal }: Runtime, link: Link): Promise<void> {
  const over = new AbortController();
  const end = (): void => over.abort();
  signal.addEventListener("abort", end);
  if (signal.aborted) end();
  const watchdog = async (): Promise<void> => {
    for (let unanswered = 0; unanswered < UNANSWERED_PINGS && !over.signal.aborted; ) {
      const before = link.heard?.();
      link.ping();
      await sleep(clock, PING_PERIOD, over.signal);
      unanswered = link.heard && link.heard() === before ? unanswered + 1 : 0;
    }
    throw new Error("it went silent");
  };
  try {
    await Promise.race([link.ended, watchdog()]);
  } finally {
    signal.removeEventListener("abort", end);
    end();
    link.close();
  }
}
