import { z } from "zod";
import { fromUnits, sum } from "../../lib/amounts.ts";

export const assetSchema = z.object({
  id: z.string().describe("A network's name for its own coin, and `network:0x…` for a token"),
  symbol: z.string().nullable().describe("A token's is its own word"),
  decimals: z.int().nullable(),
});

/** `amount` is in base units. */
export const amountSchema = z.object({ asset: assetSchema, amount: z.string() });

const paymentSchema = amountSchema.extend({
  to: z.string(),
  /** `to` in the canonical form that address books store. */
  payee: z.string(),
  /** Set for a token allowance: nothing moves now, but `to` may take this much, or this much more. */
  allowance: z
    .enum(["set", "raise"])
    // The earliest rows did not tell the two apart.
    .or(z.literal(true).transform(() => "set" as const))
    .optional(),
});

/** What a transaction does to its wallet, read from the transaction alone. */
export const effectsSchema = z.object({
  payments: z.array(paymentSchema),
  /** Null when a gas station pays the fee. */
  fee: amountSchema.extend({ vsize: z.number() }).nullable(),
  /** Sentences for whatever else it does. Belfry cannot put a price on these. */
  oddities: z.array(z.string()),
  /** Set when the requester asked that `oddities` go to the approvers instead of being denied. */
  explicit: z.boolean().optional(),
});

export type Asset = z.infer<typeof assetSchema>;
export type Amount = z.infer<typeof amountSchema>;
export type Payment = z.infer<typeof paymentSchema>;
export type Effects = z.infer<typeof effectsSchema>;

export const tokenOf = ({ id }: Pick<Asset, "id">): string | undefined => id.split(":")[1];

/** The amount that counts against a limit, including the fee and any allowances. */
export function costOf({ payments, fee }: Effects, assetId: string): bigint {
  const parts = [...payments, ...(fee ? [fee] : [])].filter(({ asset }) => asset.id === assetId);
  return sum(parts.map(({ amount }) => BigInt(amount)));
}

/** A token is always shown with its address, because anyone can name a token USDC. */
export function formatAmount({ asset, amount }: Amount): string {
  const { symbol, decimals } = asset;
  const figure =
    decimals === null
      ? `${amount} base units`
      : `${fromUnits(BigInt(amount), decimals)} ${symbol ?? "tokens"}`;
  return tokenOf(asset) ? `${figure} (token ${tokenOf(asset)})` : figure;
}

function sentenceOf(payment: Payment): string {
  const { to, amount, allowance, asset } = payment;
  if (!allowance) return `Pay ${formatAmount(payment)} to ${to}.`;
  if (amount === "0" && allowance === "set")
    return `Stop ${to} from taking the token ${tokenOf(asset)}.`;
  const endless = BigInt(amount) >= 2n ** 128n;
  const what = endless
    ? `any amount of the token ${tokenOf(asset)}`
    : `${allowance === "set" ? "up to" : "a further"} ${formatAmount(payment)}`;
  return `Let ${to} take ${what}, at any time and without Belfry.`;
}

/** Sentences that tell a person what would be signed. `labels` has a remark for some payees. */
export function describeEffects(
  { payments, fee, oddities }: Effects,
  labels?: Map<string, string>,
): string[] {
  const labelled = payments.map((one) =>
    `${sentenceOf(one)} ${labels?.get(one.payee) ?? ""}`.trim(),
  );
  const lines = [...oddities, ...labelled];
  if (lines.length === 0) lines.push("Pay nobody. The coins stay in the wallet.");
  if (!fee) return lines;
  const rate = (Number(fee.amount) / fee.vsize).toFixed(1);
  return [...lines, `Pay a fee of ${formatAmount(fee)}, about ${rate} sat/vB.`];
}
