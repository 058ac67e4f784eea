import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf, holderOf, planOf, setTier, TIER_NAMES } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, oneOf, text, time } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { DAY } from "../../lib/clock.ts";
import { countWallets } from "../wallets/index.ts";
import { dayOf, usageOf } from "./meter.ts";
import { type BillingParts, PAID_TIERS, READ, tags } from "./terms.ts";
import { offerView, subscriptionView, viewOffer, viewSubscription } from "./views.ts";

const GRANT = { role: "owner", scope: "billing:write" } as const;
const accountSubscriptionView = subscriptionView.extend({ accountId: z.string() });

const statusView = z.object({
  accountId: z.string(),
  subscription: subscriptionView,
  usage: z.object({ watchedWallets: z.int(), walletLimit: z.int().nullable() }),
  plans: z.array(offerView).describe("Empty while billing is off"),
  assets: z.array(z.string()),
});

const usageView = z.object({
  accountId: z.string(),
  tier: z.string(),
  limit: z.int().nullable(),
  remaining: z.int().nullable(),
  resetAt: time,
  currentPeriodStart: time,
  currentPeriodEnd: time.nullable().describe("When the paid plan ends"),
  requests: z.int().describe("Since midnight in UTC"),
});

export type BillingStatus = z.infer<typeof statusView>;
export type Usage = z.infer<typeof usageView>;

export function addPlanRoutes(api: Server, { store, clock, audit, billing }: BillingParts): void {
  async function workspacePlan(request: FastifyRequest) {
    const holder = await holderOf(store.db, callerOf(request).workspaceId);
    return { holder, accountId: holder.public_id, plan: planOf(holder, clock.now()) };
  }

  api.get(
    "/api/subscription",
    allow(READ, {
      tags,
      summary: "The plan that covers this workspace",
      response: { 200: accountSubscriptionView },
    }),
    async (request) => {
      const { accountId, plan } = await workspacePlan(request);
      return { accountId, ...viewSubscription(plan) };
    },
  );

  api.get(
    "/api/billing/status",
    allow(READ, {
      tags,
      summary: "The plan, its wallets in use, and what can be bought",
      response: { 200: statusView },
    }),
    async (request) => {
      const { holder, accountId, plan } = await workspacePlan(request);
      return {
        accountId,
        subscription: viewSubscription(plan),
        usage: {
          watchedWallets: await countWallets(store.db, holder.workspace_id),
          walletLimit: plan.wallets,
        },
        plans: billing ? PAID_TIERS.map((tier) => viewOffer(tier, billing.prices[tier])) : [],
        assets: billing ? ["usdc", ...(billing.ethPrice ? ["eth"] : [])] : [],
      };
    },
  );

  api.get(
    "/api/usage",
    allow(READ, { tags, summary: "Today's calls", response: { 200: usageView } }),
    async (request) => {
      const { holder, accountId, plan } = await workspacePlan(request);
      const { tier, calls: limit, startedAt, expiresAt } = plan;
      const day = dayOf(clock.now());
      const requests = await usageOf(store.db, holder.id, day);
      const remaining = limit === null ? null : Math.max(limit - requests, 0);
      return {
        accountId,
        tier,
        limit,
        remaining,
        resetAt: (day + 1) * DAY,
        currentPeriodStart: startedAt,
        currentPeriodEnd: expiresAt,
        requests,
      };
    },
  );

  api.put(
    "/api/accounts/:accountId/tier",
    allow(GRANT, {
      tags,
      summary: "Give an account a tier without payment, or with null, lift its limits",
      params: z.object({ accountId: text(100) }),
      body: bodyOf({ tier: oneOf(TIER_NAMES).nullable() }),
      response: { 200: accountSubscriptionView },
    }),
    (request) =>
      store.write(async (tx) => {
        const [{ accountId }, { tier }] = [request.params, request.body];
        const account = await setTier(tx, accountId, tier);
        if (!account) throw new Refusal(404, "There is no such account.");
        if (account.is_owner) throw new Refusal(409, "The tower's owner has no tier.");
        const who = { actor: callerOf(request).actor, workspaceId: account.workspace_id };
        await audit.record(tx, who, "tier.granted", { tier });
        return { accountId, ...viewSubscription(planOf(account, clock.now())) };
      }),
  );
}
