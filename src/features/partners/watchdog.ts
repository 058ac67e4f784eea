// Rings a partner's owner when their tower has gone silent or blind, since it cannot do that itself.
import { end, plainWarning } from "../../core/alerts/index.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { type Context, writeUnderLock } from "../../core/store/store.ts";
import { forEachIsolated } from "../../lib/batches.ts";
import { MINUTE, type Millis, SECOND, steadyNow } from "../../lib/clock.ts";
import { roughly } from "../../lib/text.ts";
import { assess } from "../health/index.ts";
import {
  findPartner,
  ownName,
  type Partner,
  type PartnerParts,
  partnersIn,
  statusOf,
  tell,
  updatePartner,
} from "./partner.ts";
import { blindnessOf } from "./status.ts";

/** Longer than a reboot, and than five greetings. */
export const PATIENCE: Millis = 3 * MINUTE;

export const downWarning = plainWarning(
  "partner.down",
  async (db, { subject_id }) => (await findPartner(db, subject_id))?.fault,
);

export function faultOf({ heard_at, blind_since }: Partner, now: Millis): Partner["fault"] {
  if (now - (heard_at ?? now) >= PATIENCE) return "silent";
  return now - (blind_since ?? now) >= PATIENCE ? "blind" : null;
}

export function watchdogLoop(parts: PartnerParts, context: Context): Loop {
  const { store, clock } = context;
  const startedAt = steadyNow(clock);

  async function review(partner: Partner): Promise<void> {
    const [now, status] = [clock.now(), statusOf(partner)];
    const fault = faultOf(partner, now);
    // After our own downtime, the silence may have been ours.
    if (fault === partner.fault || (fault && steadyNow(clock) - startedAt < PATIENCE)) return;
    const us = `Your partner ${ownName(parts)}`;
    const cause =
      fault === "silent"
        ? `${us} has had no word from it for ${roughly(now - (partner.heard_at ?? now))}.`
        : `${us} finds that it cannot see the chain. ${(status && blindnessOf(status, await assess(parts))) ?? ""}`;
    const body = `${cause}\n\nUntil it is back, only the rescues that you have shared with partners are guarded.`;
    const notice = fault
      ? ({
          type: "partner.down",
          title: `Your tower has gone ${fault}`,
          body,
          subjectId: partner.id,
        } as const)
      : ({
          type: "partner.up",
          title: "Your tower is back",
          body: `${us} hears from it, and it sees the chain.`,
        } as const);
    await writeUnderLock(store, async (tx) => {
      if ((await findPartner(tx.db, partner.id))?.state !== "active") return;
      await updatePartner(tx, partner.id, { fault });
      await end(tx, "partner.down", [partner.id], "over");
      await tell(tx, "their owner", partner, { ...notice, data: { fault } }, now);
    });
  }

  return new Loop(context, {
    purpose: "watch partner towers",
    period: () => 10 * SECOND,
    step: async () =>
      void (await forEachIsolated(await partnersIn(store.db, "active").execute(), review)),
  });
}
