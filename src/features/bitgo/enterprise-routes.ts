// A workspace, as BitGo's enterprise. The SDK calls these under /api/v1.
import { z } from "zod";
import { callerOf, emailAddress, type Me } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, expecting, oneOf, truth, whole } from "../../core/http/fields.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { type GuardedView, type GuardView, MAX_GUARDED_WALLETS } from "../cosigner/index.ts";
import { enterpriseApi } from "./enterprise-lookup.ts";
import { invalid, notFound, notServed } from "./errors.ts";
import { batchOf, batchQuery, queryFlag, several, viewFreeze } from "./fields.ts";
import { idOf } from "./ids.ts";
import { ADMIN, type BitgoParts, MANAGE, READ } from "./parts.ts";
import { membersOf, viewUser } from "./users.ts";
import { walletsOf } from "./wallet-lookup.ts";
import { viewWallet } from "./wallets.ts";

const tags = ["BitGo: enterprise"];
const params = z.object({ enterpriseId: z.string() });
const MEMBERS = { role: "admin", scope: "members:write" } as const;

async function freezeOf(own: OwnApi): Promise<object | undefined> {
  const { frozenAt } = await own.get<GuardView>("cosigner");
  return frozenAt === null ? undefined : viewFreeze(frozenAt);
}

async function viewEnterprise(own: OwnApi): Promise<object> {
  const { workspaceId, workspaces } = await own.get<Me>("me");
  return {
    id: idOf("enterprise", workspaceId),
    name: workspaces.find(({ id }) => id === workspaceId)?.name,
    freeze: await freezeOf(own),
    usersViewAllWallets: true,
    ...{ canCreateHotWallet: true, canCreateColdWallet: true },
    ...{ canCreateCustodialWallets: false, canCreateOffchainWallet: false },
    ...{ canAccessTrading: false, canAccessSettlement: false },
    ...{ canAccessBorrowing: false, canAccessLending: false },
  };
}

const updateBody = bodyOf({
  approvalsRequired: z.unknown().optional(),
  usersViewAllWallets: truth.optional(),
  legalIdentifiers: z.unknown().optional(),
  additionalEnterpriseInfo: z.unknown().optional(),
});

function refuseUpdate(asked: z.infer<typeof updateBody>): void {
  if (asked.legalIdentifiers !== undefined || asked.additionalEnterpriseInfo !== undefined)
    throw notServed("Belfry keeps no legal or regulatory details of an enterprise.");
  if (asked.usersViewAllWallets === false)
    throw invalid("usersViewAllWallets: every member sees every wallet. Use another workspace");
  if (asked.approvalsRequired !== undefined) {
    throw invalid(
      "approvalsRequired: a change needs as many approvals as the strictest rule asks for. Set it on a rule",
    );
  }
}

function addUserRoutes(api: Server, url: string): void {
  api.get(
    url,
    allow({ role: "viewer", scope: "members:read" }, { tags, summary: "List its users", params }),
    async (request) => {
      const members = await membersOf(await enterpriseApi(request, request.params.enterpriseId));
      return {
        adminUsers: members.filter(({ role }) => role === "admin").map(viewUser),
        nonAdminUsers: members.filter(({ role }) => role !== "admin").map(viewUser),
        walletUsers: members.map(viewUser),
        incomplete: false,
      };
    },
  );

  api.post(
    url,
    allow(MEMBERS, {
      tags,
      summary: "Add accounts of this tower, as admins or else as viewers",
      params,
      body: bodyOf({
        permission: oneOf(["admin"]).optional(),
        username: emailAddress.optional(),
        usernames: z.array(emailAddress, expecting("an array")).max(100, "is too long").optional(),
      }),
    }),
    async (request) => {
      const own = await enterpriseApi(request, request.params.enterpriseId);
      const { permission: role = "viewer", username, usernames = [] } = request.body;
      const emails = [...new Set([...(username ? [username] : []), ...usernames])];
      if (emails.length === 0) throw invalid("username: is missing");
      for (const [added, email] of emails.entries()) {
        await own.post("members", { email, role }).catch((error: unknown) => {
          if (!(error instanceof Refusal)) throw error;
          const sofar =
            added > 0 ? ` (${emails.slice(0, added).join(", ")} came before it, and stay)` : "";
          const message = error.message.replace(/^email:/, email) + sofar;
          throw new Refusal(error.status, message, { code: error.code });
        });
      }
      return {};
    },
  );

  api.delete(
    url,
    allow(MEMBERS, {
      tags,
      summary: "Remove a user, and revoke their tokens for it",
      params,
      body: bodyOf({ username: emailAddress }),
    }),
    async (request) => {
      const own = await enterpriseApi(request, request.params.enterpriseId);
      const member = (await membersOf(own)).find(({ email }) => email === request.body.username);
      if (!member) throw notFound("user");
      await own.delete(`members/${encodeURIComponent(member.accountId)}`);
      return { pendingApprovals: [] };
    },
  );
}

export function addEnterpriseRoutes(api: Server, parts: BitgoParts): void {
  const { coins } = parts;
  for (const base of ["/api/v1/enterprise", "/api/v2/enterprise"]) {
    api.get(
      base,
      allow(READ, { tags, summary: "List your enterprises. This token works in the first" }),
      async (request) => {
        const own = new OwnApi(request);
        const { workspaceId, workspaces } = await own.get<Me>("me");
        const others = workspaces
          .filter(({ id }) => id !== workspaceId)
          .map(({ id, name }) => ({ id: idOf("enterprise", id), name }));
        return { enterprises: [await viewEnterprise(own), ...others] };
      },
    );

    api.get(
      `${base}/:enterpriseId`,
      allow(READ, { tags, summary: "Get an enterprise", params }),
      async (request) => viewEnterprise(await enterpriseApi(request, request.params.enterpriseId)),
    );

    api.put(
      `${base}/:enterpriseId`,
      allow(ADMIN, {
        tags,
        summary: "Confirm its settings. One that Belfry does not have is refused",
        params,
        body: updateBody,
      }),
      async (request) => {
        const own = await enterpriseApi(request, request.params.enterpriseId);
        refuseUpdate(request.body);
        return viewEnterprise(own);
      },
    );

    addUserRoutes(api, `${base}/:enterpriseId/user`);

    api.post(
      `${base}/:enterpriseId/freeze`,
      allow(
        { ...MANAGE, vital: true },
        {
          tags,
          summary: "Freeze every wallet, until an admin ends that at `/api/cosigner/unfreeze`",
          params,
          body: z.object({ duration: whole(0, Number.MAX_SAFE_INTEGER).optional() }),
        },
      ),
      async (request) => {
        const own = await enterpriseApi(request, request.params.enterpriseId);
        await own.post("cosigner/freeze");
        return (await freezeOf(own)) ?? {};
      },
    );
  }

  api.get(
    "/api/v2/:coin/wallet/enterprise/:enterpriseId",
    allow(READ, {
      tags,
      summary: "List its wallets of a coin",
      params: params.extend({ coin: z.string() }),
      querystring: batchQuery,
    }),
    async (request) => {
      const coin = coins.named(request.params.coin);
      await enterpriseApi(request, request.params.enterpriseId);
      const all = (await walletsOf(parts, request)).filter((wallet) => wallet.coin === coin);
      const [batch, next] = batchOf(all, request.query, ({ id }) => id);
      const wallets: object[] = [];
      for (const wallet of batch) wallets.push(await viewWallet(parts, callerOf(request), wallet));
      return { coin: coin.name, wallets, ...next };
    },
  );

  api.get(
    "/api/v2/enterprise/:enterpriseId/walletLimits",
    allow(READ, {
      tags,
      summary: "How many wallets of each coin it has, and could have beside its others",
      params,
      querystring: z.object({ coin: several(z.string()), isCustodial: queryFlag }),
    }),
    async (request) => {
      const own = await enterpriseApi(request, request.params.enterpriseId);
      const { coin: names, isCustodial } = request.query;
      const wallets = await own.list<GuardedView>("guarded-wallets", "wallets", {
        balances: false,
      });
      return (names?.map((name) => coins.named(name)) ?? coins.all).map(({ name, network }) => {
        if (isCustodial) return { coin: name, count: 0, limit: 0, isCustodial };
        const count = wallets.filter((wallet) => wallet.network === network).length;
        return { coin: name, count, limit: MAX_GUARDED_WALLETS - wallets.length + count };
      });
    },
  );
}
