// Belfry's audit log, under BitGo's names where it has them.
import { z } from "zod";
import { type AuditEntry, callerOf, type MemberView } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { text } from "../../core/http/fields.ts";
import type { Server } from "../../core/http/server.ts";
import { enterpriseApi } from "./enterprise-lookup.ts";
import { notFound } from "./errors.ts";
import { batchQuery, dateOf, several } from "./fields.ts";
import { idOf, numberOf, userIdOf } from "./ids.ts";
import type { BitgoParts } from "./parts.ts";
import { membersOf } from "./users.ts";
import { type Wallet, walletsOf } from "./wallet-lookup.ts";

/** A filter that few entries meet gets a short batch, and `nextBatchPrevId` to go on from. */
const PAGES_A_BATCH = 10;

const TYPES: Record<string, string> = {
  "account.created": "userSignup",
  "account.reset": "userPasswordReset",
  "password.changed": "userPasswordChange",
  "totp.enabled": "user2FAAdd",
  "totp.disabled": "user2FARemove",
  "session.opened": "userLogin",
  "session.refused": "userFailedLogin",
  "key.created": "createAccessToken",
  "key.revoked": "deleteAccessToken",
  "member.added": "addUser",
  "member.changed": "updateEnterpriseUser",
  "member.removed": "removeUser",
  "webhook.created": "addWebhook",
  "webhook.deleted": "removeWebhook",
  "guard.created": "createWallet",
  "guard.renamed": "renameWallet",
  "guard.loosening": "changePolicy",
  "guard.loosened": "policyUpdated",
  "approval.closed": "rejectPolicy",
  "spend.built": "createTransaction",
  "spend.signed": "bitgoSigned",
  "spend.rejected": "rejectTransaction",
};

function typeOf({ action, details }: AuditEntry): string {
  if (action === "approval.granted")
    return details.spendId ? "approveTransaction" : "approvePolicy";
  if (action === "guard.frozen")
    return details.guardedWalletId ? "freezeWallet" : "freezeEnterprise";
  if (action === "guard.tightened") return details.addedRuleId ? "addPolicy" : "policyUpdated";
  return TYPES[action] ?? action;
}

function viewEntry(entry: AuditEntry, wallets: Wallet[], members: MemberView[]) {
  const { id, at, workspaceId, actor, action, details } = entry;
  const wallet = wallets.find(({ guarded }) => guarded.id === details.guardedWalletId);
  const member = members.find(({ email }) => email === actor.split(" ")[0]);
  return {
    id: idOf("audit log", id),
    type: typeOf(entry),
    date: dateOf(at),
    enterpriseId: idOf("enterprise", workspaceId as number),
    user: member && userIdOf(member.accountId),
    ip: action.startsWith("session.") ? details.address : undefined,
    walletId: wallet?.id,
    coin: wallet?.coin.name,
    data: { ...details, action, actor },
  };
}

export function addAuditRoutes(api: Server, parts: BitgoParts): void {
  api.get(
    "/api/v2/auditlog",
    allow(
      { role: "viewer", scope: "audit:read" },
      {
        tags: ["BitGo: audit log"],
        summary: "List the enterprise's audit log, the newest first",
        querystring: batchQuery.extend({
          coin: several(z.string()),
          type: several(text(100)),
          enterpriseId: z.string().optional(),
          walletId: z.string().optional(),
        }),
      },
    ),
    async (request) => {
      const { coin, type, enterpriseId, walletId, limit, prevId } = request.query;
      const own = await enterpriseApi(request, enterpriseId);
      const coins = coin?.map((name) => parts.coins.named(name).name);
      const wallets = await walletsOf(parts, request, { balances: false });
      const guardedId = walletId === undefined ? undefined : numberOf("wallet", walletId);
      if (walletId && !wallets.some(({ guarded }) => guarded.id === guardedId))
        throw notFound("wallet");
      const members = await membersOf(own);

      const logs: ReturnType<typeof viewEntry>[] = [];
      let cursor = prevId === undefined ? undefined : numberOf("audit log", prevId);
      for (let pages = 0; pages < PAGES_A_BATCH; pages++) {
        type Page = { entries: AuditEntry[]; nextCursor: number | null };
        const page = await own.get<Page>("audit-log", { limit: 500, cursor });
        // The tower's owner is shown every workspace's.
        const ours = page.entries.filter(
          (one) => one.workspaceId === callerOf(request).workspaceId,
        );
        for (const log of ours.map((entry) => viewEntry(entry, wallets, members))) {
          if (type && !type.includes(log.type)) continue;
          if (walletId && log.walletId !== walletId) continue;
          if (coins && log.coin && !coins.includes(log.coin)) continue;
          if (logs.length === limit) return { logs, nextBatchPrevId: logs.at(-1)?.id };
          logs.push(log);
        }
        if (page.nextCursor === null) return { logs };
        cursor = page.nextCursor;
      }
      return { logs, nextBatchPrevId: idOf("audit log", cursor as number) };
    },
  );
}
