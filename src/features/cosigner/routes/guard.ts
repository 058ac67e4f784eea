// Routes for a workspace's settings, approvers and freezes.

import { z } from "zod";
import { type Caller, callerOf, emailAddress, findAccount } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { bodyOf, idParams, text, time } from "../../../core/http/fields.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import { approversOf, isSponsoredBy, membershipOf } from "../approvals.ts";
import { freeze } from "../freeze.ts";
import { ownWallet, quotedName } from "../guarded-wallets.ts";
import { ADMIN, type CosignerParts, MANAGE, READ, writeLocked } from "../parts.ts";
import {
  describeSettings,
  loosens,
  rulesOf,
  settingsOf,
  settingsSchema,
  settingsUpdate,
} from "../policy.ts";
import { pendingAbout } from "../policy-changes.ts";
import { headcountOf, quorumWarning } from "../quorums.ts";
import { isScreeningOn } from "../screening.ts";
import { hasGuardedWallets } from "../tally.ts";
import { CHANGE_RESPONSES, respondToChange } from "./changes.ts";

const tags = ["Co-signer"];
const FREEZE = { ...MANAGE, vital: true };

const guardView = settingsSchema.extend({
  frozenAt: time.nullable(),
  networks: z.array(z.string()),
  mainnet: z.boolean().describe("Whether it may sign where coins have value"),
  screening: z.boolean(),
});
export type GuardView = z.infer<typeof guardView>;

const approverView = z.object({ accountId: z.string(), email: z.string() });
export type ApproverView = z.infer<typeof approverView>;

const frozenView = z.object({ frozen: z.literal(true) });

export function addGuardRoutes(api: Server, parts: CosignerParts): void {
  const { store, secret, signers, cosigner } = parts;

  async function freezeAndReply(caller: Caller, id?: number): Promise<z.infer<typeof frozenView>> {
    await writeLocked(parts, async (tx) => {
      const wallet =
        id === undefined ? undefined : await ownWallet({ db: tx.db, secret }, caller, id);
      await freeze(tx, parts, caller, wallet);
    });
    return { frozen: true };
  }

  api.get(
    "/api/cosigner",
    allow(READ, {
      tags,
      summary: "The workspace's settings, and whether it is frozen",
      response: { 200: guardView },
    }),
    async (request) => ({
      ...(await settingsOf(store.db, callerOf(request).workspaceId)),
      networks: [...signers.keys()],
      mainnet: cosigner.mainnet,
      screening: isScreeningOn(cosigner),
    }),
  );

  api.patch(
    "/api/cosigner",
    allow(ADMIN, {
      tags,
      summary:
        "Change the settings given: at once if all are stricter, and otherwise after approval or the delay",
      body: settingsUpdate,
      response: CHANGE_RESPONSES,
    }),
    (request, reply) =>
      respondToChange(parts, request, reply, async ({ db }, { workspaceId }) => {
        const [settings, summary] = [request.body, describeSettings(request.body)];
        if (summary.length === 0) throw new Refusal(400, "body: names no setting");
        const waits =
          loosens(await settingsOf(db, workspaceId), settings) &&
          (await hasGuardedWallets(db, workspaceId));
        return { change: { kind: "settings", settings }, summary, waits };
      }),
  );

  api.post(
    "/api/cosigner/freeze",
    allow(FREEZE, {
      tags,
      summary: "Freeze every wallet at once, and cancel the spends and changes that wait",
      response: { 200: frozenView },
    }),
    (request) => freezeAndReply(callerOf(request)),
  );

  api.post(
    "/api/guarded-wallets/:id/freeze",
    allow(FREEZE, {
      tags,
      summary: "Freeze one wallet at once, and cancel its spends that wait",
      params: idParams,
      response: { 200: frozenView },
    }),
    (request) => freezeAndReply(callerOf(request), request.params.id),
  );

  api.post(
    "/api/cosigner/unfreeze",
    allow(ADMIN, {
      tags,
      summary: "End the workspace's freeze, after approval or the delay",
      response: CHANGE_RESPONSES,
    }),
    (request, reply) =>
      respondToChange(parts, request, reply, async ({ db }, { workspaceId }) => {
        if ((await settingsOf(db, workspaceId)).frozenAt === null)
          throw new Refusal(409, "The workspace is not frozen.");
        return {
          change: { kind: "unfreeze", walletId: null },
          summary: ["Unfreeze the workspace."],
          waits: true,
        };
      }),
  );

  api.post(
    "/api/guarded-wallets/:id/unfreeze",
    allow(ADMIN, {
      tags,
      summary: "End a wallet's freeze, after approval or the delay",
      params: idParams,
      response: CHANGE_RESPONSES,
    }),
    (request, reply) =>
      respondToChange(parts, request, reply, async ({ db }, caller) => {
        const wallet = await ownWallet({ db, secret }, caller, request.params.id);
        if (wallet.frozen_at === null)
          throw new Refusal(409, "This wallet has no freeze of its own.");
        return {
          change: { kind: "unfreeze", walletId: wallet.id },
          summary: [`Unfreeze the wallet ${quotedName(wallet)}.`],
          waits: true,
        };
      }),
  );

  api.get(
    "/api/approvers",
    allow(READ, {
      tags,
      summary: "List the members whose approval counts",
      response: { 200: z.object({ approvers: z.array(approverView) }) },
    }),
    async (request) => ({ approvers: await approversOf(store.db, callerOf(request).workspaceId) }),
  );

  api.post(
    "/api/approvers",
    allow(ADMIN, {
      tags,
      summary: "Make a member an approver, after approval or the delay",
      body: bodyOf({ email: emailAddress }),
      response: CHANGE_RESPONSES,
    }),
    (request, reply) =>
      respondToChange(parts, request, reply, async ({ db }, { workspaceId, account }) => {
        const { email } = request.body;
        const member = await membershipOf(db, workspaceId, (await findAccount(db, email))?.id ?? 0);
        if (!member) throw new Refusal(404, "email: is not a member of this workspace");
        if (member.role === "viewer")
          throw new Refusal(409, "email: is a viewer. An approver has to be a spender or an admin");
        const change = { kind: "approver", accountId: member.account_id, approver: true } as const;
        if (member.approver) {
          // This ends a removal that waits, so it is only for those who could reject that.
          const [removal] = await pendingAbout(db, secret, workspaceId, change);
          if (!removal || (await isSponsoredBy(db, removal, account.id, member.account_id)))
            throw new Refusal(409, "email: is an approver already");
          return { change, summary: [`Keep ${email} an approver.`], waits: false };
        }
        return {
          change,
          summary: [`Make ${email} an approver.`],
          waits: await hasGuardedWallets(db, workspaceId),
        };
      }),
  );

  api.delete(
    "/api/approvers/:accountId",
    allow(ADMIN, {
      tags,
      summary:
        "Remove an approver. This waits for approval or the delay, as an approver can also reject",
      params: z.object({ accountId: text(100) }),
      response: CHANGE_RESPONSES,
    }),
    (request, reply) =>
      respondToChange(parts, request, reply, async ({ db }, { workspaceId }) => {
        const accounts = db.selectFrom("accounts").select(["id", "email"]);
        const { id = 0, email } =
          (await accounts.where("public_id", "=", request.params.accountId).executeTakeFirst()) ??
          {};
        const change = { kind: "approver", accountId: id, approver: false } as const;
        if (!(await membershipOf(db, workspaceId, id))?.approver) {
          if ((await pendingAbout(db, secret, workspaceId, change)).length === 0)
            throw new Refusal(404, "There is no such approver.");
          return { change, summary: [`Do not make ${email} an approver.`], waits: false };
        }
        const left = await headcountOf(db, workspaceId, id);
        const warnings = (await rulesOf(db, secret, workspaceId)).flatMap((rule) => {
          const warning = quorumWarning(rule, left);
          return warning ? `Rule ${rule.id} would then be short of approvers. ${warning}` : [];
        });
        return {
          change,
          summary: [`Take ${email} off the approvers.`],
          warnings,
          waits: await hasGuardedWallets(db, workspaceId),
        };
      }),
  );
}
