import type { FastifyReply, FastifyRequest } from "fastify";
import { z } from "zod";
import { type Caller, callerOf } from "../../../core/accounts/index.ts";
import type { Tx } from "../../../core/store/store.ts";
import { type Proposal, propose } from "../changes.ts";
import { type CosignerParts, inTurn } from "../parts.ts";
import { approvalView, viewApproval } from "./views.ts";

const outcomeView = z.object({
  applied: z.boolean(),
  approval: approvalView.nullable().describe("What it waits for, unless it is applied"),
});
export type ChangeOutcome = z.infer<typeof outcomeView>;

export const OUTCOMES = { 200: outcomeView, 202: outcomeView };

/** Answers 200 for a change that is made, and 202 for one that waits. */
export async function proposing(
  parts: CosignerParts,
  request: FastifyRequest,
  reply: Pick<FastifyReply, "statusCode">,
  proposalOf: (tx: Tx, caller: Caller) => Promise<Proposal>,
): Promise<ChangeOutcome> {
  const caller = callerOf(request);
  const approval = await inTurn(parts, async (tx) =>
    propose(tx, parts, caller, await proposalOf(tx, caller)),
  );
  if (!approval) return { applied: true, approval: null };
  reply.statusCode = 202;
  return { applied: false, approval: await viewApproval(parts.store.db, caller, approval) };
}
