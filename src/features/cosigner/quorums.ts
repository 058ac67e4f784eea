// Whether there are enough approvers for what a rule asks.

import type { Db } from "../../core/store/store.ts";
import { counted } from "../../lib/text.ts";
import { type Approval, approversOf, whyCannotApprove } from "./approvals.ts";
import type { RuleTerms } from "./rules.ts";

export interface Headcount {
  approvers: number;
  /** Members who may spend, and are not approvers. */
  otherSpenders: number;
}

/** With `removedId`, as it would be if that member were no longer an approver. */
export async function headcountOf(db: Db, workspaceId: number, removedId = 0): Promise<Headcount> {
  const members = await db
    .selectFrom("members")
    .select(["account_id", "approver"])
    .where("workspace_id", "=", workspaceId)
    .where("role", "!=", "viewer")
    .execute();
  const approvers = members.filter((one) => one.approver && one.account_id !== removedId).length;
  return { approvers, otherSpenders: members.length - approvers };
}

/** Undefined if every member's spend can get the approvals that the rule asks for. */
export function quorumWarning(
  rule: RuleTerms,
  { approvers, otherSpenders }: Headcount,
): string | undefined {
  if (rule.action !== "approve" || rule.approvals < approvers) return undefined;
  const gap = `It asks for ${counted(rule.approvals, "approval")}, and the workspace has ${counted(approvers, "approver")}.`;
  const never = "So its quorum cannot be reached, and every spend that it catches will expire.";
  if (rule.approvals > approvers) return `${gap} ${never}`;
  const own = `${gap} Nobody approves their own spend`;
  return otherSpenders === 0
    ? `${own}, and only approvers can spend here. ${never}`
    : `${own}, so its quorum cannot be reached for a spend that an approver makes.`;
}

/** Undefined unless a spend waits for more approvals than there are people who may give them. */
export async function shortfallOf(db: Db, approval: Approval): Promise<string | undefined> {
  const { state, spend_id, needed, workspace_id } = approval;
  if (state !== "pending" || spend_id === null) return undefined;
  let eligible = 0;
  for (const { id } of await approversOf(db, workspace_id))
    if (!(await whyCannotApprove(db, approval, id))) eligible++;
  if (eligible >= needed) return undefined;
  return `Its quorum cannot be reached: it needs ${counted(needed, "approval")}, and ${counted(eligible, "approver")} may give one. It will expire unless approvers are added.`;
}
