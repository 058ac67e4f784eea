import type { FastifyRequest } from "fastify";
import { type AccountParts, type Caller, callerOf, held } from "../../core/accounts/index.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { type Db, type Tx, takeLock } from "../../core/store/store.ts";
import { allowanceOf } from "../fee-wallet/index.ts";
import { announceRescue, type Step } from "./announcements.ts";
import type { Job, Rescue } from "./jobs.ts";
import { findRescue, type RescueView, viewRescue } from "./views.ts";

export const tags = ["Rescues"];
export const ACT = { role: "spender", scope: "rescues:write", vital: true } as const;
export const READ = { role: "viewer", scope: "rescues:read", vital: true } as const;
export const ADMIN = { role: "admin", scope: "rescues:write", vital: true } as const;

/** Whoever raises a budget pays from then on, and must be able to. */
export async function payerAfter(
  db: Db,
  before: Pick<Rescue, "network" | "payer_id" | "budget">,
  budget: number,
  { account }: Caller,
): Promise<number> {
  if (budget <= before.budget || account.id === before.payer_id) return before.payer_id;
  if (((await allowanceOf(db, account.id, before.network)) ?? budget) >= budget) return account.id;
  throw new Refusal(
    403,
    "budget: raising it makes you the payer, and your allowance does not cover it",
  );
}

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
  await announceRescue(
    tx,
    subject,
    { ...step, data: { ...step.data, by: caller.actor } },
    clock.now(),
  );
  await audit.record(tx, caller, step.type, { ...about, name: subject.name, ...step.data });
}

/** Lets a caller change their rescue under the lock that races take, and returns the result. */
export function change(
  parts: AccountParts,
  request: FastifyRequest & { params: { id: number } },
  work: (tx: Tx, rescue: Rescue, caller: Caller) => Promise<void>,
): Promise<RescueView> {
  const caller = callerOf(request);
  return parts.store.write(async (tx) => {
    await takeLock(tx, "events");
    await work(
      tx,
      held(caller, "rescue", await findRescue(tx.db, caller, request.params.id)),
      caller,
    );
    tx.announce("rescues");
    return viewRescue(tx.db, parts, caller, await findRescue(tx.db, caller, request.params.id));
  });
}
