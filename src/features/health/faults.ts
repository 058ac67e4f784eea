import { hash } from "node:crypto";
import { z } from "zod";
import { end, plainWarning, raise } from "../../core/alerts/index.ts";
import { type Event, OF_THE_TOWER } from "../../core/delivery/event.ts";
import { recordEvents } from "../../core/delivery/events.ts";
import type { Recipient } from "../../core/delivery/fan-out.ts";
import { type Context, readJson, takeLock, writeSetting } from "../../core/store/store.ts";
import { MINUTE, type Millis } from "../../lib/clock.ts";

/** A shorter fault is in the log and on the health page, but sends no notification. */
const ANNOUNCE_AFTER: Millis = 10 * MINUTE;

/** What is said of each kind of fault while it lasts, and when it is over. */
const WORDS = {
  blind: ["Belfry cannot see the $ chain", "Belfry can see the $ chain again"],
  scan: [
    "Belfry is not checking all of the $ chain",
    "Belfry is checking all of the $ chain again",
  ],
  delivery: ["Belfry cannot deliver an alert", "Belfry is delivering alerts again"],
  database: ["Belfry cannot use its database", "Belfry can use its database again"],
  damage: ["Belfry's database is damaged", "Belfry has repaired its database. Check the disk"],
} as const;

export interface Fault {
  fault: keyof typeof WORDS;
  network: string | null;
}

/** Kept in the database, so that neither a restart nor a new leader starts the count again. */
const faultState = z.object({ since: z.number(), announced: z.boolean() });

type FaultState = z.infer<typeof faultState>;

/** `trackFault` ends it when the fault is over. */
export const faultWarning = plainWarning("tower.degraded", async () => true);

/** With a reason it is `tower.degraded`, and without, `tower.recovered`. */
export function faultEvent(
  { fault, network }: Fault,
  { since, at, reason }: { since: Millis; at: Millis; reason: string | undefined },
): Event {
  const minutes = Math.round((at - since) / MINUTE);
  return {
    ...OF_THE_TOWER,
    type: reason ? "tower.degraded" : "tower.recovered",
    at,
    network,
    title: WORDS[fault][reason ? 0 : 1].replace("$", network ?? ""),
    body: !reason
      ? `The fault lasted ${minutes} minute(s).`
      : `${minutes > 0 ? `This has lasted ${minutes} minute(s), and a` : "A"} theft could go unnoticed. ${reason.replace(/\.?$/, ".")}`,
    data: { fault, since, reason },
  };
}

function nextFaultState(
  { fault }: Fault,
  known: FaultState | undefined,
  reason: string | undefined,
  at: Millis,
): FaultState | undefined {
  if (!reason) return undefined;
  // Damage does not pass by itself, so there is nothing to wait for.
  if (!known) return { since: at, announced: fault === "damage" };
  // The clock has been set back. Another instance's may be a little ahead.
  if (known.since > at + MINUTE) return { ...known, since: at };
  return !known.announced && at - known.since >= ANNOUNCE_AFTER
    ? { ...known, announced: true }
    : known;
}

/** Notes that there is a fault, for a `reason`, or that there is none. Any instance may do so. */
export async function trackFault(
  context: Context,
  which: Fault,
  reason: string | undefined,
): Promise<void> {
  const { store, clock, log } = context;
  const name = `${which.fault}:${which.network ?? "tower"}`;
  const at = clock.now();
  const seen = await readJson(store.db, name, faultState);
  if (nextFaultState(which, seen, reason, at) === seen) return;
  const event = await store.write(async (tx) => {
    await takeLock(tx, "events");
    const known = await readJson(tx.db, name, faultState);
    const next = nextFaultState(which, known, reason, at);
    await writeSetting(tx, name, JSON.stringify(next ?? null));
    if ((known?.announced ?? false) === (next?.announced ?? false)) return undefined;
    const event = faultEvent(which, { since: known?.since ?? at, at, reason });
    // A stuck alert is the owner's or a phone's, and no fault of any other account.
    const only = which.fault === "delivery" ? ({ trusted }: Recipient) => trusted === 1 : undefined;
    // A fault has no row, so its subject is a number made from its name.
    const subjectId = hash("sha256", name, "buffer").readUIntBE(0, 6);
    if (reason) await raise(tx, [{ ...event, subjectId, only }]);
    else {
      await end(tx, "tower.degraded", [subjectId], "over");
      await recordEvents(tx, [{ ...event, only }]);
    }
    return event;
  });
  if (event) log[reason ? "error" : "info"]({ event: event.type }, `${event.title}. ${event.body}`);
}
