// What the routes that change the guard answer, and how they show the changes that wait.

import type { FastifyReply, FastifyRequest } from "fastify";
import { z } from "zod";
import { type Caller, callerOf } from "../../../core/accounts/index.ts";
import type { Tx } from "../../../core/store/store.ts";
import { summaryOf } from "../approvals.ts";
import { type CosignerParts, writeLocked } from "../parts.ts";
import { isOvertaken, type Proposal, pendingChanges, propose } from "../policy-changes.ts";
import { approvalView, decidableView, viewApproval, viewDecidable } from "./views.ts";

const replyView = z.object({
  applied: z.boolean(),
  approval: approvalView.nullable().describe("What it waits for, unless it is applied"),
  ended: z
    .array(z.object({ approvalId: z.int(), summary: z.array(z.string()) }))
    .optional()
    .describe("The waiting changes to the same thing, which this one has cancelled"),
  warning: z.string().optional().describe("Present if it leaves a rule with too few approvers"),
});
export type ChangeReply = z.infer<typeof replyView>;

export const CHANGE_RESPONSES = { 200: replyView, 202: replyView };

/** Answers 200 if the change was applied, and 202 if it has to wait. */
export async function respondToChange(
  parts: CosignerParts,
  request: FastifyRequest,
  reply: Pick<FastifyReply, "statusCode">,
  proposalOf: (tx: Tx, caller: Caller) => Promise<Proposal>,
): Promise<ChangeReply> {
  const caller = callerOf(request);
  const { approval, ended, warnings } = await writeLocked(parts, async (tx) => {
    const proposal = await proposalOf(tx, caller);
    return { ...(await propose(tx, parts, caller, proposal)), warnings: proposal.warnings ?? [] };
  });
  if (approval) reply.statusCode = 202;
  return {
    applied: !approval,
    approval: approval ? await viewApproval(parts.store.db, caller, approval) : null,
    ...(ended.length > 0 && {
      ended: ended.map((one) => ({ approvalId: one.id, summary: summaryOf(one) })),
    }),
    ...(warnings.length > 0 && { warning: warnings.join(" ") }),
  };
}

export const pendingChangeView = decidableView.extend({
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
      ...(await viewDecidable({ db, secret }, caller, approval)),
      ruleId: change.kind === "rule" ? change.id : null,
      overtaken: await isOvertaken(db, secret, approval, change),
    });
  }
  return views;
}
