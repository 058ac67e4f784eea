import { noteOf, type Target } from "../../core/delivery/channels/channel.ts";
import type { Channels } from "../../core/delivery/channels/index.ts";
import { Loop, type Runtime } from "../../core/scheduler/loop.ts";
import type { Database } from "../../core/store/store.ts";
import { MINUTE, type Millis, SECOND } from "../../lib/clock.ts";
import { deliveryProblem } from "./assessment.ts";
import { faultEvent, trackFault } from "./faults.ts";

const DATABASE_PATIENCE: Millis = MINUTE;

export interface SelfWatchParts extends Runtime {
  store: Database;
  channels: Channels;
  integrity: { problem: string | undefined };
  notify?: Target[] | undefined;
  notifySecret?: string | undefined;
}

/** Watches for the faults that belong to no network. */
export function selfWatchLoop(parts: SelfWatchParts): Loop {
  const { store, clock, channels, notify = [], notifySecret } = parts;
  const addressee = { trusted: true, secrets: notifySecret ? [notifySecret] : [] };
  const warned = new Set<Target>();
  let since = clock.now();
  let failing = false;

  /** There is no outbox without the database, so `--notify` is told directly, until it has heard. */
  async function tell(reason: string | undefined): Promise<void> {
    const at = clock.now();
    if (reason && !failing) since = at;
    since = Math.min(since, at);
    failing = reason !== undefined;
    if (failing && at - since < DATABASE_PATIENCE) return;
    const note = noteOf(faultEvent({ fault: "database", network: null }, { since, at, reason }));
    const untold = notify.filter((target) => warned.has(target) !== failing);
    await Promise.all(
      untold.map(async (target) => {
        if ((await channels.send(target.url, note, addressee)).kind !== "delivered") return;
        if (!warned.delete(target)) warned.add(target);
      }),
    );
  }

  return new Loop(parts, {
    purpose: "watch the tower's own health",
    period: () => 10 * SECOND,
    async step() {
      let problem: string | undefined;
      try {
        problem = await deliveryProblem(store.db, clock.now());
      } catch {
        return void (await tell("It does not answer"));
      }
      const failure = store.writeFailure();
      await tell(failure ? `It cannot be written (${failure})` : parts.integrity.problem);
      await trackFault(parts, { fault: "delivery", network: null }, problem);
    },
  });
}
