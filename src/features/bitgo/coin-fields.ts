// BitGo's fields for choosing coins and fee rates, and what Belfry's own routes call them.
import { z } from "zod";
import { numeral, units } from "../../core/http/fields.ts";
import { queryFlag, several } from "./fields.ts";
import type { Wallet } from "./wallet-lookup.ts";

/** The most coins in one transaction, at BitGo and here. */
export const MAX_INPUTS = 200;

export const chainFilter = { chains: several(numeral(0)), segwit: queryFlag };

export function fitsChains(
  chain: number,
  { chains, segwit }: { chains?: number[] | undefined; segwit?: boolean | undefined },
): boolean {
  // BitGo's `segwit` dates from when p2shP2wsh was the only such type.
  const bySegwit = segwit === undefined ? undefined : segwit ? [10, 11] : [0, 1];
  return (chains ?? bySegwit)?.includes(chain) ?? true;
}

/** For a body or a query. */
export const coinFields = z.object({
  minValue: units.optional(),
  maxValue: units.optional(),
  minHeight: numeral(0).optional(),
  minConfirms: numeral(0).optional(),
  enforceMinConfirmsForChange: z.boolean().or(queryFlag).optional(),
});

export function coinLimitsOf(given: z.infer<typeof coinFields>) {
  const { minValue, maxValue, minHeight, minConfirms, enforceMinConfirmsForChange } = given;
  return {
    minSats: minValue,
    maxSats: maxValue,
    minHeight,
    minConfirmations: minConfirms,
    minChangeConfirmations: enforceMinConfirmsForChange ? minConfirms : undefined,
  };
}

/** BitGo's fee rates are in sats for 1,000 vbytes. */
export const PER_KB = 1000;

export const feeFields = z.object({
  feeRate: numeral(0).optional(),
  maxFeeRate: numeral(PER_KB).optional(),
  feeMultiplier: z.coerce.number("must be a number").positive("must be more than 0").optional(),
  numBlocks: numeral(1, 1000).optional(),
  feeTxConfirmTarget: numeral(1, 1000).optional(),
});

/** In sat/vB. `base` is the rate to multiply, where that is not the sources' estimate. */
export async function feeRateOf(
  { own, coin }: Pick<Wallet, "own" | "coin">,
  given: z.infer<typeof feeFields>,
  base?: number,
): Promise<number> {
  const { feeRate, maxFeeRate = Number.POSITIVE_INFINITY, feeMultiplier = 1 } = given;
  const query = { network: coin.network, blocks: given.numBlocks ?? given.feeTxConfirmTarget };
  const estimate = async (): Promise<number> =>
    (await own.get<{ feeRate: number }>("cosigner/fee-rate", query)).feeRate;
  const rate = feeRate === undefined ? (base ?? (await estimate())) : feeRate / PER_KB;
  return Math.max(Math.min(rate * feeMultiplier, maxFeeRate / PER_KB), 1);
}
