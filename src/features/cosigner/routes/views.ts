import { z } from "zod";
import type { Caller } from "../../../core/accounts/index.ts";
import { time } from "../../../core/http/fields.ts";
import type { Secret } from "../../../core/store/secret.ts";
import type { Db } from "../../../core/store/store.ts";
import {
  type Approval,
  findApproval,
  summaryOf,
  votesFor,
  whyCannotApprove,
} from "../approvals.ts";
import { amountSchema, describeEffects, type Effects } from "../effects.ts";
import { holdOf } from "../freeze.ts";
import { shortfallOf } from "../quorums.ts";
import { whyCannotReject } from "../rejection.ts";
import { checkView } from "../rules.ts";
import { describeSpend } from "../spend-summary.ts";
import { effectsOf, findSpend, reasonsOf, type Spend } from "../spends.ts";
import { APPROVAL_STATES, SPEND_KINDS, SPEND_STATES } from "../tables.ts";

export const effectsView = z.object({
  summary: z.array(z.string()).describe("What would be signed, in plain words"),
  payments: z.array(
    amountSchema.extend({ to: z.string(), allowance: z.enum(["set", "raise"]).optional() }),
  ),
  fee: amountSchema.extend({ vsize: z.int() }).nullable().describe("Null where a gas station pays"),
});

export function viewEffects(effects: Effects): z.infer<typeof effectsView> {
  return { summary: describeEffects(effects), payments: effects.payments, fee: effects.fee };
}

const shortfall = z.string().optional().describe("Present while too few approvers may approve it");

export const spendView = effectsView.extend({
  id: z.int(),
  guardedWalletId: z.int(),
  network: z.string(),
  kind: z.enum(SPEND_KINDS),
  state: z.enum(SPEND_STATES),
  digest: z.string().describe("Names the exact transaction"),
  txHash: z.string().nullable(),
  height: z.int().nullable(),
  replacesId: z.int().nullable(),
  approvalId: z.int().nullable(),
  waiting: z
    .object({
      needed: z.int(),
      approvedBy: z.array(z.string()),
      readyAt: time.nullable(),
      warning: shortfall,
    })
    .nullable()
    .describe("While it waits: the approvals that it needs and has, and when its delay ends"),
  hold: z
    .object({ state: z.enum(["held", "left"]), words: z.string() })
    .nullable()
    .describe(
      "For a co-signed, unconfirmed spend of a frozen wallet: whether the freeze holds it, or its signature has left the tower",
    ),
  reasons: z.array(checkView).describe("The rules that had something against it"),
  error: z.string().nullable(),
  requester: z.string(),
  createdAt: time,
  signedAt: time.nullable(),
  expiresAt: time.nullable(),
  psbt: z.string().optional().describe("While it is unsigned, and not in lists"),
  typedData: z.record(z.string(), z.unknown()).optional().describe("Likewise, for a Safe: EIP-712"),
});
export type SpendView = z.infer<typeof spendView>;

export async function viewSpend(db: Db, spend: Spend): Promise<SpendView> {
  const approval = await findApproval(db, { spend_id: spend.id });
  const { id, network, kind, state, digest, height, error, requester } = spend;
  return {
    ...{ id, network, kind, state, digest, height, error, requester },
    ...viewEffects(effectsOf(spend)),
    summary: await describeSpend(db, spend),
    guardedWalletId: spend.guarded_id,
    txHash: spend.hash,
    replacesId: spend.replaces_id,
    approvalId: approval?.id ?? null,
    waiting:
      approval && state === "waiting"
        ? {
            needed: approval.needed,
            approvedBy: await votesFor(db, approval),
            readyAt: approval.ready_at,
            warning: await shortfallOf(db, approval),
          }
        : null,
    hold: (await holdOf(db, spend)) ?? null,
    reasons: reasonsOf(spend),
    createdAt: spend.created_at,
    signedAt: spend.signed_at,
    expiresAt: state === "waiting" ? (approval?.expires_at ?? null) : spend.due_at,
  };
}

export const approvalView = z.object({
  id: z.int(),
  kind: z.enum(["spend", "change"]),
  state: z.enum(APPROVAL_STATES),
  summary: z.array(z.string()).describe("What would be signed or changed, in plain words"),
  digest: z.string(),
  spend: z
    .object({
      id: z.int(),
      kind: z.enum(SPEND_KINDS),
      replacesId: z.int().nullable().describe("The spend that it speeds up or cancels"),
      wallet: z.string(),
      network: z.string(),
      reasons: z.array(checkView),
    })
    .nullable(),
  requester: z.string(),
  needed: z.int(),
  approvedBy: z.array(z.string()),
  warning: shortfall,
  barred: z.string().nullable().describe("Why the caller cannot approve it, if they cannot"),
  reason: z.string().nullable().describe("How it ended"),
  createdAt: time,
  readyAt: time
    .nullable()
    .describe("A spend goes no sooner than this. A change goes then at the latest"),
  expiresAt: time.nullable(),
});

/** An approval as the routes that list and decide them give it. */
export const decidableView = approvalView.extend({
  mayReject: z.boolean().describe("Whether the caller can reject it"),
});
export type ApprovalView = z.infer<typeof decidableView>;

export async function viewApproval(
  db: Db,
  caller: Caller,
  approval: Approval,
): Promise<z.infer<typeof approvalView>> {
  const { id, state, digest, requester, needed, reason, spend_id } = approval;
  const spend = spend_id === null ? undefined : await findSpend(db, spend_id);
  const names = db.selectFrom("guarded_wallets").select("name");
  const wallet = spend && (await names.where("id", "=", spend.guarded_id).executeTakeFirst());
  return {
    ...{ id, state, digest, requester, needed, reason },
    kind: spend ? "spend" : "change",
    summary: spend ? await describeSpend(db, spend) : summaryOf(approval),
    spend: spend
      ? {
          id: spend.id,
          kind: spend.kind,
          replacesId: spend.replaces_id,
          wallet: wallet?.name ?? "",
          network: spend.network,
          reasons: reasonsOf(spend),
        }
      : null,
    approvedBy: await votesFor(db, approval),
    warning: await shortfallOf(db, approval),
    barred:
      state === "pending"
        ? ((await whyCannotApprove(db, approval, caller.account.id)) ?? null)
        : `It is ${state}.`,
    createdAt: approval.created_at,
    readyAt: approval.ready_at,
    expiresAt: approval.expires_at,
  };
}

export async function viewDecidable(
  reader: { db: Db; secret: Secret },
  caller: Caller,
  approval: Approval,
): Promise<ApprovalView> {
  return {
    ...(await viewApproval(reader.db, caller, approval)),
    mayReject: approval.state === "pending" && !(await whyCannotReject(reader, approval, caller)),
  };
}
