import { z } from "zod";
import { type Plan, TIERS } from "../../core/accounts/index.ts";
import { time } from "../../core/http/fields.ts";
import type { Db } from "../../core/store/store.ts";
import { fromUnits } from "../../lib/amounts.ts";
import type { Millis } from "../../lib/clock.ts";
import { DECIMALS } from "./quotes.ts";
import type { PaymentRequest } from "./rules.ts";
import { unsettled } from "./settlement.ts";
import type { PaidTier } from "./terms.ts";

export const subscriptionView = z.object({
  tier: z.string(),
  status: z.literal("active"),
  walletLimit: z.int().nullable(),
  billingProvider: z.enum(["none", "crypto"]),
  renewalMode: z.enum(["none", "manual"]),
  startedAt: time,
  expiresAt: time.nullable(),
  historyMs: z.int().nullable().describe("How far back history can be read"),
  metered: z.boolean().describe("False for an account that has no limits, whatever its tier"),
});

export const requestView = z.object({
  id: z.string(),
  status: z.enum(["pending", "confirmed", "expired"]),
  asset: z.enum(["usdc", "eth"]),
  chainId: z.int(),
  recipientAddress: z.string(),
  amountAtomic: z.string().describe("Pay exactly this: it is what names the request"),
  amountDisplay: z.string(),
  paymentReference: z.string(),
  txHash: z.string().nullable(),
  expiresAt: time,
  tier: z.string(),
  tokenAddress: z.string().nullable(),
  paymentUri: z.string().describe("ERC-681, for a wallet to scan"),
  seen: z.boolean().describe("Its payment is mined, and waits for confirmations"),
  createdAt: time,
  confirmedAt: time.nullable(),
});

export const offerView = z.object({
  tier: z.string(),
  displayName: z.string(),
  walletLimit: z.int().nullable(),
  priceCents: z.int(),
  interval: z.literal("month"),
  dailyCalls: z.int().nullable(),
  historyMs: z.int().nullable(),
});

export type RequestView = z.infer<typeof requestView>;

export function viewSubscription(plan: Plan): z.infer<typeof subscriptionView> {
  const paid = plan.expiresAt !== null;
  return {
    tier: plan.tier,
    status: "active",
    walletLimit: plan.wallets,
    billingProvider: paid ? "crypto" : "none",
    renewalMode: paid ? "manual" : "none",
    startedAt: plan.startedAt,
    expiresAt: plan.expiresAt,
    historyMs: plan.history,
    metered: plan.metered,
  };
}

export function viewOffer(tier: PaidTier, priceCents: number): z.infer<typeof offerView> {
  const { wallets: walletLimit, calls: dailyCalls, history: historyMs } = TIERS[tier];
  const displayName = tier.charAt(0).toUpperCase() + tier.slice(1);
  return { tier, displayName, walletLimit, priceCents, interval: "month", dailyCalls, historyMs };
}

export async function viewRequests(
  db: Db,
  requests: PaymentRequest[],
  now: Millis,
): Promise<RequestView[]> {
  const waiting = await unsettled(db)
    .where("request.id", "in", [0, ...requests.map(({ id }) => id)])
    .execute();
  return requests.map((request) => {
    const { id, uid, token, recipient, amount, chain_id, tx_hash, expires_at } = request;
    const asset = token ? "usdc" : "eth";
    const seen = waiting.some(({ request_id }) => request_id === id);
    const [whole, fraction = ""] = fromUnits(BigInt(amount), DECIMALS[asset]).split(".");
    return {
      id: uid,
      status: tx_hash ? "confirmed" : seen || now <= expires_at ? "pending" : "expired",
      asset,
      chainId: chain_id,
      recipientAddress: recipient,
      amountAtomic: amount,
      amountDisplay: `${whole}.${fraction.padEnd(6, "0")}`,
      paymentReference: uid.replace("pr_", "ow_ref_"),
      txHash: tx_hash,
      expiresAt: expires_at,
      tier: request.tier,
      tokenAddress: token || null,
      paymentUri: token
        ? `ethereum:${token}@${chain_id}/transfer?address=${recipient}&uint256=${amount}`
        : `ethereum:${recipient}@${chain_id}?value=${amount}`,
      seen,
      createdAt: request.created_at,
      confirmedAt: request.confirmed_at,
    };
  });
}
