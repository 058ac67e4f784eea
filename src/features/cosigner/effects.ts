import { fromUnits, sum } from "../../lib/amounts.ts";

// These are stored as JSON. Amounts are strings of base units.

export interface Asset {
  /** A network's name for its own coin, and `network:0x…` for a token. */
  id: string;
  /** A token's are its own word. */
  symbol: string | null;
  decimals: number | null;
}

export interface Amount {
  asset: Asset;
  amount: string;
}

export interface Payment extends Amount {
  to: string;
  /** `to` in the spelling of the address books. */
  payee: string;
  /** Set when nothing moves now, but `to` may take this much: in all, or beyond what it may already. */
  allowance?: "set" | "raise";
}

/** What a transaction does to its wallet, read from the transaction alone. */
export interface Effects {
  payments: Payment[];
  /** Null where the wallet does not pay it. */
  fee: (Amount & { vsize: number }) | null;
  /** Whatever else it does, in sentences. Belfry cannot tell what these cost. */
  oddities: string[];
  /** Set when its requester asked for those to be put to the approvers. */
  explicit?: boolean | undefined;
}

export const tokenOf = ({ id }: Pick<Asset, "id">): string | undefined => id.split(":")[1];

/** What counts against a limit. Fees and allowances do. */
export function costOf({ payments, fee }: Effects, assetId: string): bigint {
  const parts = [...payments, ...(fee ? [fee] : [])].filter(({ asset }) => asset.id === assetId);
  return sum(parts.map(({ amount }) => BigInt(amount)));
}

/** A token always comes with its address: anyone can call theirs USDC. */
export function inWords({ asset, amount }: Amount): string {
  const { symbol, decimals } = asset;
  const figure =
    decimals === null
      ? `${amount} base units`
      : `${fromUnits(BigInt(amount), decimals)} ${symbol ?? "tokens"}`;
  return tokenOf(asset) ? `${figure} (token ${tokenOf(asset)})` : figure;
}

function sentenceOf(payment: Payment): string {
  const { to, amount, allowance, asset } = payment;
  if (!allowance) return `Pay ${inWords(payment)} to ${to}.`;
  if (amount === "0" && allowance === "set")
    return `Stop ${to} from taking the token ${tokenOf(asset)}.`;
  const endless = BigInt(amount) >= 2n ** 128n;
  const what = endless
    ? `any amount of the token ${tokenOf(asset)}`
    : `${allowance === "set" ? "up to" : "a further"} ${inWords(payment)}`;
  return `Let ${to} take ${what}, at any time and without Belfry.`;
}

/** What would be signed, for a person. */
export function describe({ payments, fee, oddities }: Effects): string[] {
  const lines = [...oddities, ...payments.map(sentenceOf)];
  if (lines.length === 0) lines.push("Pay nobody. The coins stay in the wallet.");
  if (!fee) return lines;
  const rate = (Number(fee.amount) / fee.vsize).toFixed(1);
  return [...lines, `Pay a fee of ${inWords(fee)}, about ${rate} sat/vB.`];
}
