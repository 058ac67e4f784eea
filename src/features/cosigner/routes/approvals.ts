import { z } from "zod";
import {
  announce,
  type Caller,
  callerOf,
  requireCode,
  requireFullUnlock,
  tokenOf,
  totpField,
} from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { bodyOf, idParams, oneOf, text } from "../../../core/http/fields.ts";
import { pageFields, pageQuery, readPage } from "../../../core/http/paging.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import type { Db, Tx } from "../../../core/store/store.ts";
import { oneLine } from "../../../lib/text.ts";
import { type Approval, findApproval, summaryOf, whyCannotApprove } from "../approvals.ts";
import { requireOwned } from "../guarded-wallets.ts";
import { type CosignerParts, READ, writeLocked } from "../parts.ts";
import { closeChange, reviewChange } from "../policy-changes.ts";
import { whyCannotReject } from "../rejection.ts";
import { processSpend } from "../signing.ts";
import { describeSpend } from "../spend-summary.ts";
import { closeSpend, spendById, updateSpend } from "../spends.ts";
import { APPROVAL_STATES } from "../tables.ts";
import { chargeCaller } from "../token-charges.ts";
import { type ApprovalDetails, approvalDetails, viewDetails } from "./approval-details.ts";

const tags = ["Approvals"];
const DECIDE = { role: "spender", scope: "approvals:write", vital: true } as const;

async function ownApproval(db: Db, caller: Caller, id: number): Promise<Approval> {
  return requireOwned(caller, "approval", await findApproval(db, { id }));
}

export function addApprovalRoutes(api: Server, parts: CosignerParts): void {
  const { store, secret, clock } = parts;
  const view = (caller: Caller, approval: Approval): Promise<ApprovalDetails> =>
    viewDetails({ db: store.db, secret }, caller, approval);
  const show = async (caller: Caller, id: number): Promise<ApprovalDetails> =>
    view(caller, await ownApproval(store.db, caller, id));

  async function pending(tx: Tx, caller: Caller, id: number): Promise<Approval> {
    const approval = await ownApproval(tx.db, caller, id);
    const state =
      approval.state === "pending" &&
      clock.now() >= (approval.expires_at ?? Number.POSITIVE_INFINITY)
        ? "expired"
        : approval.state;
    if (state === "pending") return approval;
    throw new Refusal(
      409,
      `This request is ${state}.${approval.reason ? ` ${approval.reason}` : ""}`,
      { code: "APPROVAL_CLOSED" },
    );
  }

  /** An approval lets coins go, so an access token needs the same unlock as to spend them. */
  async function requireUnlocked(tx: Tx, caller: Caller, { spend_id }: Approval): Promise<void> {
    if (spend_id === null) requireFullUnlock(caller, clock.now());
    else await chargeCaller(tx, caller, await spendById(tx.db, spend_id), clock.now());
  }

  async function approve(
    tx: Tx,
    caller: Caller,
    approval: Approval,
    hasCode: boolean,
  ): Promise<void> {
    const { id, spend_id, digest } = approval;
    const obstacle = await whyCannotApprove(tx.db, approval, caller.account.id);
    if (obstacle) throw new Refusal(403, obstacle, { code: "CANNOT_APPROVE" });
    if (!hasCode) await requireUnlocked(tx, caller, approval);
    const added = await tx.db
      .insertInto("approval_votes")
      .values({ approval_id: id, account_id: caller.account.id, at: clock.now() })
      .onConflict((conflict) => conflict.doNothing())
      .returning("at")
      .executeTakeFirst();
    if (!added) return;
    const spend = spend_id === null ? undefined : await spendById(tx.db, spend_id);
    const summary = spend ? await describeSpend(tx.db, spend) : summaryOf(approval);
    const guardedWalletId = spend?.guarded_id ?? approval.guarded_id;
    await announce(tx, parts, caller, {
      type: "approval.granted",
      title: `${caller.actor} approved ${spend_id === null ? "a change to the guard" : `spend ${spend_id}`}`,
      body: summary.slice(0, 12).join("\n"),
      data: { approvalId: id, spendId: spend_id, guardedWalletId, digest },
    });
    if (spend_id === null) return reviewChange(tx, parts, approval);
    // If this request dies after the commit, the leader evaluates the spend.
    await updateSpend(tx, spend_id, { due_at: clock.now() });
  }

  async function reject(
    tx: Tx,
    caller: Caller,
    approval: Approval,
    remark: string | undefined,
  ): Promise<void> {
    const obstacle = await whyCannotReject({ db: tx.db, secret }, approval, caller);
    if (obstacle) throw new Refusal(403, obstacle);
    const reason = `It was rejected by ${caller.actor}${remark ? `: “${oneLine(remark, 200)}”` : "."}`;
    if (approval.spend_id === null)
      return closeChange(tx, parts, caller, approval, "rejected", reason);
    await closeSpend(
      tx,
      parts,
      caller,
      await spendById(tx.db, approval.spend_id),
      "rejected",
      reason,
    );
  }

  api.get(
    "/api/approvals",
    allow(
      { ...READ, vital: true },
      {
        tags,
        summary: "List the spends and changes that wait or waited, the newest first",
        querystring: pageQuery(50, 500).extend({ state: oneOf(APPROVAL_STATES).optional() }),
        response: { 200: z.object({ approvals: z.array(approvalDetails), ...pageFields }) },
      },
    ),
    async (request) => {
      const caller = callerOf(request);
      const which = { workspace_id: caller.workspaceId, state: request.query.state };
      const [rows, page] = await readPage(
        store.db
          .selectFrom("approvals")
          .selectAll()
          .where((eb) => eb.and(which)),
        request.query,
      );
      return {
        approvals: await Promise.all(rows.map((row) => view(caller, row))),
        ...page,
      };
    },
  );

  api.get(
    "/api/approvals/:id",
    allow(READ, { tags, summary: "Get one", params: idParams, response: { 200: approvalDetails } }),
    (request) => show(callerOf(request), request.params.id),
  );

  api.post(
    "/api/approvals/:id/approve",
    allow(DECIDE, {
      tags,
      summary:
        "Agree, as an approver. With the last that is needed, the rules are checked again and it goes through",
      params: idParams,
      body: bodyOf({
        digest: text(100).optional().describe("Of what you checked. Another gets 409"),
        totp: totpField.describe("Lets an access token approve this without being unlocked"),
      }),
      response: { 200: approvalDetails },
    }),
    async (request) => {
      const [caller, { id }, { digest, totp }] = [callerOf(request), request.params, request.body];
      const hasCode = totp !== undefined && tokenOf(caller) !== undefined;
      if (hasCode) await requireCode(parts, request, caller.account, totp);
      const { spend_id } = await writeLocked(parts, async (tx) => {
        const approval = await pending(tx, caller, id);
        if (digest !== undefined && digest.toLowerCase() !== approval.digest) {
          throw new Refusal(409, "digest: this request is for something else", {
            code: "WRONG_TRANSACTION",
          });
        }
        await approve(tx, caller, approval, hasCode);
        return approval;
      });
      if (spend_id !== null) await processSpend(parts, spend_id);
      return show(caller, id);
    },
  );

  api.post(
    "/api/approvals/:id/reject",
    allow(DECIDE, {
      tags,
      summary: "Turn it down, as an approver, an admin or its requester. One rejection ends it",
      params: idParams,
      body: bodyOf({ reason: text(200).optional() }),
      response: { 200: approvalDetails },
    }),
    async (request) => {
      const [caller, { id }] = [callerOf(request), request.params];
      await writeLocked(parts, async (tx) =>
        reject(tx, caller, await pending(tx, caller, id), request.body.reason),
      );
      return show(caller, id);
    },
  );
}
