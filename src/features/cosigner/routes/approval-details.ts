// An approval for programs: what it is about, in fields as well as in sentences.
import { z } from "zod";
import type { Caller } from "../../../core/accounts/index.ts";
import type { Secret } from "../../../core/store/secret.ts";
import type { Db } from "../../../core/store/store.ts";
import type { Approval } from "../approvals.ts";
import { changeOf, type PolicyChange } from "../policy-changes.ts";
import { effectsOf, findSpend } from "../spends.ts";
import { ruleView, viewRule } from "./rules.ts";
import { decidableView, effectsView, viewDecidable } from "./views.ts";

const changeView = z.discriminatedUnion("kind", [
  z.object({
    kind: z.literal("rule"),
    ruleId: z.int(),
    name: z.string().optional(),
    rule: ruleView.omit({ createdAt: true }).nullable().describe("Null if it is to be deleted"),
  }),
  z.object({
    kind: z.literal("entry"),
    bookId: z.int(),
    network: z.string(),
    address: z.string(),
    listed: z.boolean().describe("Whether it is to be added, or else removed"),
  }),
  z.object({ kind: z.enum(["approver", "settings", "unfreeze"]) }),
]);

export const approvalDetails = decidableView.extend({
  requesterId: z.string().describe("The requester's `accountId`"),
  guardedWalletId: z.int().nullable().describe("Null unless it concerns one wallet alone"),
  change: changeView.nullable(),
  transaction: effectsView
    .omit({ summary: true })
    .extend({ txHash: z.string().nullable() })
    .nullable(),
});
export type ApprovalDetails = z.infer<typeof approvalDetails>;

function viewChange(change: PolicyChange): z.infer<typeof changeView> {
  if (change.kind === "rule") {
    const { kind, id, name, terms } = change;
    if (!terms) return { kind, ruleId: id, name, rule: null };
    const { createdAt: _, ...rule } = viewRule({ ...terms, id, createdAt: 0 });
    return { kind, ruleId: id, name, rule };
  }
  if (change.kind !== "entry") return { kind: change.kind };
  const { kind, bookId, entry, listed } = change;
  return { kind, bookId, network: entry.network, address: entry.address, listed };
}

/** A damaged change can never be applied, and must not keep its request from being rejected. */
function readableChange(approval: Approval, secret: Secret): PolicyChange | undefined {
  try {
    return changeOf(approval, secret);
  } catch {
    return undefined;
  }
}

export async function viewDetails(
  { db, secret }: { db: Db; secret: Secret },
  caller: Caller,
  approval: Approval,
): Promise<ApprovalDetails> {
  const spend = approval.spend_id === null ? undefined : await findSpend(db, approval.spend_id);
  const change = readableChange(approval, secret);
  const { public_id } = await db
    .selectFrom("accounts")
    .select("public_id")
    .where("id", "=", approval.requested_by)
    .executeTakeFirstOrThrow();
  return {
    ...(await viewDecidable({ db, secret }, caller, approval)),
    requesterId: public_id,
    guardedWalletId: spend?.guarded_id ?? approval.guarded_id,
    change: change ? viewChange(change) : null,
    transaction: spend ? { ...effectsOf(spend), txHash: spend.hash } : null,
  };
}
