import type { FastifyRequest } from "fastify";
import { type AccountParts, type Caller, callerOf, held } from "../accounts/index.ts";
import { type Tx, takeTurn } from "../store/store.ts";
import { announce, type Step } from "./announcements.ts";
import type { Job, Rescue } from "./jobs.ts";
import { findRescue, type RescueView, viewRescue } from "./views.ts";

export const tags = ["Rescues"];
export const ACT = { role: "spender", scope: "rescues:write" } as const;

/** Announces and audits what a caller did. */
export async function report(
  tx: Tx,
  { audit, clock }: AccountParts,
  caller: Caller,
  subject: Rescue | Job,
  step: Step,
): Promise<void> {
  const about =
    "alert_id" in subject
      ? { rescueId: subject.rescue_id, alertId: subject.alert_id }
      : { rescueId: subject.id };
  await announce(tx, subject, { ...step, data: { ...step.data, by: caller.actor } }, clock.now());
  await audit.record(tx, caller, step.type, { ...about, ...step.data });
}

/** Lets a caller change their rescue while no race moves, and shows the result. */
export function change(
  parts: AccountParts,
  request: FastifyRequest & { params: { id: number } },
  work: (tx: Tx, rescue: Rescue, caller: Caller) => Promise<void>,
): Promise<RescueView> {
  const caller = callerOf(request);
  return parts.store.write(async (tx) => {
    await takeTurn(tx, "events");
    await work(
      tx,
      held(caller, "rescue", await findRescue(tx.db, caller, request.params.id)),
      caller,
    );
    tx.announce("rescues");
    return viewRescue(tx.db, parts, caller, await findRescue(tx.db, caller, request.params.id));
  });
}
