// Gas prices and spending limits, as pure functions.

import type { Price } from "../../core/chain/evm-sending.ts";
import { fromUnits, larger, smaller } from "../../lib/amounts.ts";
import type { Job } from "./jobs.ts";
import { inEth, type Limits } from "./stations.ts";

export interface Market {
  baseFee: bigint;
  tip: bigint;
}

/** Why a station cannot send. Each `kind` is announced once, not on every retry. */
export interface Hindrance {
  kind: "price" | "budget" | "balance";
  message: string;
}

const inGwei = (wei: bigint): string => `${fromUnits(wei, 9)} gwei`;

/** Nodes accept a replacement that raises both fee fields by 10%. This raises them by 12.5%. */
const raised = (wei: bigint): bigint => wei + wei / 8n + 1n;

/**
 * The price to offer, with room for the base fee to double. With `last`, high enough to replace
 * that.
 */
export function priceFor(
  { baseFee, tip }: Market,
  { maxGasPrice }: Limits,
  last?: Price,
): Price | Hindrance {
  const maxPriorityFeePerGas = last ? larger(tip, raised(last.maxPriorityFeePerGas)) : tip;
  const least = larger(baseFee + maxPriorityFeePerGas, last ? raised(last.maxFeePerGas) : 0n);
  if (least > maxGasPrice) {
    return {
      kind: "price",
      message: `Gas would cost ${inGwei(least)}, and the most allowed is ${inGwei(maxGasPrice)}.`,
    };
  }
  const maxFeePerGas = smaller(larger(2n * baseFee + maxPriorityFeePerGas, least), maxGasPrice);
  return { maxFeePerGas, maxPriorityFeePerGas };
}

export interface Funds {
  /** The station's balance, less the most that its other pending transactions can cost. */
  free: bigint;
  /** What its other transactions have cost in the last 24 hours, or may still cost. */
  spent: bigint;
  /** Whether this job has a nonce already, and so blocks all later ones. */
  isSent: boolean;
}

/** `cost` is the most that the job can cost, including the ETH that it sends. */
export function hindranceOf(
  purpose: Job["purpose"],
  cost: bigint,
  { free, spent, isSent }: Funds,
  { dailyBudget, lowBalance }: Limits,
): Hindrance | undefined {
  // Top-ups leave a reserve, so that draining a topped-up wallet again and again cannot block a
  // Safe.
  const isLowPriority = purpose === "top_up" && !isSent;
  const [budget, spare] = isLowPriority
    ? [dailyBudget - dailyBudget / 5n, free - lowBalance]
    : [dailyBudget, free];
  const price = `It may cost ${inEth(cost)}`;
  if (purpose !== "withdrawal" && spent + cost > budget) {
    const limit = `${isLowPriority ? "top-ups stop at" : "the budget is"} ${inEth(budget)}`;
    return {
      kind: "budget",
      message: `${price}. ${inEth(spent)} has gone in 24 hours, and ${limit}.`,
    };
  }
  if (cost <= spare) return undefined;
  return {
    kind: "balance",
    message: `${price}, and the station has ${inEth(larger(spare, 0n))} to spare for it.`,
  };
}
