import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { allow } from "../../core/http/access.ts";
import { expecting, oneOf, text } from "../../core/http/fields.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import type { Server } from "../../core/http/server.ts";
import type { ApprovalDetails } from "../cosigner/index.ts";
import { enterpriseApi } from "./enterprise-lookup.ts";
import { notFound } from "./errors.ts";
import { batchOf, batchQuery, coinParams, PSBT_BODY, several } from "./fields.ts";
import { idOf, numberOf } from "./ids.ts";
import { type BitgoParts, READ } from "./parts.ts";
import { findApproval, viewApproval, viewPendingApproval, waitingIn } from "./pending-approvals.ts";
import { refuseUnhonoured } from "./prebuilds.ts";
import { matchOf } from "./sending.ts";
import { otp } from "./session-routes.ts";
import { type Wallet, walletsOf } from "./wallet-lookup.ts";

const tags = ["BitGo: pending approvals"];
const DECIDE = { role: "spender", scope: "approvals:write", vital: true } as const;

const listQuery = batchQuery.extend({
  coin: several(z.string()),
  state: several(text(50)).describe("Only `pending` matches anything"),
  walletId: z.string().optional(),
  enterpriseId: z.string().optional(),
  enterprise: z.string().optional().describe("The SDK's name for `enterpriseId`"),
});

const decisionBody = z.looseObject(
  {
    state: oneOf(["approved", "rejected"]),
    otp: otp.describe("Lets a locked token approve"),
    halfSigned: z
      .object({ txHex: z.string().optional(), digest: text(100).optional() })
      .optional()
      .describe("What is approved. Any other transaction than the one that waits is refused"),
    tx: z.string().optional(),
  },
  expecting("a JSON object"),
);

export function addApprovalRoutes(api: Server, parts: BitgoParts): void {
  type Params = { coin?: string; approvalId: string };

  async function approvalOf(
    request: FastifyRequest & { params: Params },
  ): Promise<[ApprovalDetails, Wallet | undefined]> {
    const { coin: name, approvalId } = request.params;
    const coin = name === undefined ? undefined : parts.coins.named(name);
    const id = numberOf("pending approval", approvalId);
    const [approval, wallet] = await findApproval(parts, new OwnApi(request), id);
    if (coin && wallet && wallet.coin !== coin) throw notFound("pending approval");
    return [approval, wallet];
  }

  const byId = { approvalId: z.string() };
  const forms: [string, z.ZodType<Omit<Params, "approvalId">>, z.ZodType<Params>][] = [
    ["/api/v2/pendingapprovals", z.object({}), z.object(byId)],
    ["/api/v2/:coin/pendingapprovals", coinParams, coinParams.extend(byId)],
  ];
  for (const [url, listParams, params] of forms) {
    api.get(
      url,
      allow(
        { ...READ, vital: true },
        {
          tags,
          summary: "List the spends and changes that wait",
          params: listParams,
          querystring: listQuery,
        },
      ),
      async (request) => {
        const { coin, state, walletId, enterprise, enterpriseId = enterprise } = request.query;
        const own = await enterpriseApi(request, enterpriseId);
        const names = request.params.coin === undefined ? coin : [request.params.coin];
        const coins = names?.map((name) => parts.coins.named(name)) ?? parts.coins.all;
        const only = walletId === undefined ? undefined : numberOf("wallet", walletId);
        const wallets = (await walletsOf(parts, request, { balances: false })).filter(
          (one) => coins.includes(one.coin) && (only ?? one.guarded.id) === one.guarded.id,
        );
        if (walletId && wallets.length === 0) throw notFound("wallet");
        const walletOf = (one: ApprovalDetails): Wallet | undefined =>
          wallets.find(({ guarded }) => guarded.id === one.guardedWalletId);
        const all = (state?.includes("pending") ?? true) ? await waitingIn(own) : [];
        // A cursor stays good after its own request has been decided.
        const { limit, prevId } = request.query;
        const below = prevId === undefined ? Infinity : numberOf("pending approval", prevId);
        const [batch, next] = batchOf(
          all.filter(
            (one) => one.id < below && (one.guardedWalletId === null ? !walletId : walletOf(one)),
          ),
          { limit },
          ({ id }) => idOf("pending approval", id),
        );
        const views = batch.map((one) => viewApproval(parts, own, one, walletOf(one)));
        return { pendingApprovals: await Promise.all(views), ...next };
      },
    );

    api.get(
      `${url}/:approvalId`,
      allow(READ, { tags, summary: "Get one, in any state", params }),
      async (request) => viewApproval(parts, new OwnApi(request), ...(await approvalOf(request))),
    );

    api.put(
      `${url}/:approvalId`,
      {
        ...allow(DECIDE, { tags, summary: "Approve or reject one", params, body: decisionBody }),
        ...PSBT_BODY,
      },
      async (request) => {
        const [own, [{ id }, wallet]] = [new OwnApi(request), await approvalOf(request)];
        const { state, otp: totp, halfSigned, tx } = request.body;
        refuseUnhonoured(request.body);
        if (state === "rejected") await own.post(`approvals/${id}/reject`);
        else {
          const given = halfSigned?.txHex ?? tx;
          const { digest } = given && wallet ? await matchOf(wallet, given) : (halfSigned ?? {});
          await own.post(`approvals/${id}/approve`, { digest, totp });
        }
        return viewPendingApproval(parts, own, id);
      },
    );
  }
}
