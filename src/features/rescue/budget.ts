// What a rescue may pay, and what it should be able to. Rates are in sat/vB.
import { larger, smaller } from "../../lib/amounts.ts";
import { type Priced, rateOf } from "../../lib/bitcoin/fees.ts";
import { childSize } from "../fee-wallet/index.ts";

/** About 350 and 3,400 sat/vB. Much more, and a child would trip a node's guard against mistakes. */
const DEFAULT_BUDGET = { least: 100_000n, most: 1_000_000n };

/** A default is rounded to this, so that it is easy to fund. */
const STEP = 10_000n;

/** Mainnet's fees have been above this only for a few blocks. */
const AMPLE_RATE = 1000;

/** A hundredth of the amount within those bounds, and never more than half of it. */
export function defaultBudget(amount: bigint): bigint {
  const { least, most } = DEFAULT_BUDGET;
  return smaller(
    smaller(larger(((amount / 100n + STEP / 2n) / STEP) * STEP, least), most),
    amount / 2n,
  );
}

/** The highest rate that a rescue reaches, with a child that pays up to `budget` from so many coins. */
export function ceilingOf(rescue: Priced, budget: bigint, coins = 1): number {
  return Math.max(rateOf(rescue), rateOf(rescue, { fee: budget, vsize: childSize(coins) }));
}

/** Whether a ceiling is below what half a percent of the amount would buy, and below an ample rate. */
export function isLowFor(amount: bigint, { vsize }: Priced, ceiling: number): boolean {
  return ceiling < Math.min(AMPLE_RATE, Number(amount / 200n) / (vsize + childSize(1)));
}
