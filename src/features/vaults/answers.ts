import type { Actor, Audit } from "../../core/accounts/index.ts";
import { cancelReminders } from "../../core/delivery/messages.ts";
import type { Tx } from "../../core/store/store.ts";
import type { Millis } from "../../lib/clock.ts";
import { announce, type NamedAlert } from "./announcements.ts";

/**
 * An alert rings two parties: the vault's holder, which is a phone or a workspace, and the tower's
 * owner. Each answers for itself, so that a thief with the phone quiets nothing but the phone.
 */
export type Party = "holder" | "tower";

const ANSWER = { holder: "acknowledged_at", tower: "answered_at" } as const;

/** The party that an endpoint, or a caller, of this workspace belongs to. */
export function partyOf(
  alert: Pick<NamedAlert, "workspace_id">,
  workspaceId: number | null,
): Party {
  return workspaceId !== null && workspaceId === alert.workspace_id ? "holder" : "tower";
}

export function answeredAt(alert: NamedAlert, party: Party): Millis | null {
  return alert[ANSWER[party]];
}

export function awaits(alert: NamedAlert, party: Party): boolean {
  return alert.superseded_at === null && answeredAt(alert, party) === null;
}

/** Stops an alert's reminders for the party that `who` belongs to. Returns whether it had any. */
export async function answer(
  tx: Tx,
  alert: NamedAlert,
  who: Actor,
  { audit, now }: { audit: Audit; now: Millis },
): Promise<boolean> {
  const party = partyOf(alert, who.workspaceId);
  const ownersOwn = await tx.db
    .selectFrom("accounts")
    .select("id")
    .where("is_owner", "=", 1)
    .where("workspace_id", "=", alert.workspace_id ?? 0)
    .executeTakeFirst();
  const parties: Party[] = ownersOwn ? ["holder", "tower"] : [party];
  const { numUpdatedRows } = await tx.db
    .updateTable("alerts")
    .set(Object.fromEntries(parties.map((one) => [ANSWER[one], now])))
    .where("id", "=", alert.id)
    .where(ANSWER[party], "is", null)
    .where("superseded_at", "is", null)
    .executeTakeFirstOrThrow();
  if (numUpdatedRows === 0n) return false;
  await cancelReminders(tx, [alert.id], (endpoint) =>
    parties.includes(partyOf(alert, endpoint.workspace_id)),
  );
  const towerOnly = !parties.includes("holder");
  const change = { alertId: alert.id, more: { by: who.actor }, towerOnly };
  await announce(tx, [{ ...change, type: "vault.acknowledged" }], now);
  const actor = { ...who, workspaceId: towerOnly ? null : alert.workspace_id };
  await audit.record(tx, actor, "alert.acknowledged", { alertId: alert.id, txid: alert.txid });
  return true;
}
