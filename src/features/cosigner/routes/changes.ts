// What the routes that change the guard answer, and how they show the changes that wait.

import { z } from "zod";
import type { Caller } from "../../../core/accounts/index.ts";
import { summaryOf } from "../approvals.ts";
import type { CosignerParts } from "../parts.ts";
import { isOvertaken, pendingChanges, supersededBy } from "../policy-changes.ts";
import { PROPOSAL_RESPONSES, respondToProposal } from "./approvals.ts";
import { approvalView, viewApproval } from "./views.ts";

const replyView = PROPOSAL_RESPONSES[200].extend({
  ended: z
    .array(z.object({ approvalId: z.int(), summary: z.array(z.string()) }))
    .optional()
    .describe("The waiting changes to the same thing, which this one has cancelled"),
});
export type ChangeReply = z.infer<typeof replyView>;

export const CHANGE_RESPONSES = { 200: replyView, 202: replyView };

export async function respondToChange(
  ...[parts, request, reply, proposalOf]: Parameters<typeof respondToProposal>
): Promise<ChangeReply> {
  let ended: NonNullable<ChangeReply["ended"]> = [];
  const outcome = await respondToProposal(parts, request, reply, async (tx, caller) => {
    const proposal = await proposalOf(tx, caller);
    const superseded = await supersededBy(tx.db, parts.secret, caller.workspaceId, proposal);
    ended = superseded.map((one) => ({ approvalId: one.id, summary: summaryOf(one) }));
    return proposal;
  });
  return { ...outcome, ...(ended.length > 0 && { ended }) };
}

export const pendingChangeView = approvalView.extend({
  ruleId: z.int().nullable().describe("The rule that it would replace or delete"),
  overtaken: z.boolean().describe("A later change to the same thing keeps it from ever applying"),
});
export type PendingChangeView = z.infer<typeof pendingChangeView>;

export async function viewPendingChanges(
  { store: { db }, secret }: CosignerParts,
  caller: Caller,
): Promise<PendingChangeView[]> {
  const views: PendingChangeView[] = [];
  for (const [approval, change] of await pendingChanges(db, secret, caller.workspaceId)) {
    views.push({
      ...(await viewApproval(db, caller, approval)),
      ruleId: change.kind === "rule" ? change.id : null,
      overtaken: await isOvertaken(db, secret, approval, change),
    });
  }
  return views;
}
