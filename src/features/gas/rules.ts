// What a station pays, and when it does not. All of this is pure.

import type { Price } from "../../core/chain/evm-sending.ts";
import { fromUnits, larger, smaller } from "../../lib/amounts.ts";
import type { Job } from "./jobs.ts";
import { inEth, type Limits } from "./stations.ts";

export interface Market {
  baseFee: bigint;
  tip: bigint;
}

/** `kind` is announced once for as long as it lasts. */
export interface Hindrance {
  kind: "price" | "budget" | "balance";
  message: string;
}

const inGwei = (wei: bigint): string => `${fromUnits(wei, 9)} gwei`;

/** Nodes take a replacement for a tenth more on both figures. */
const raised = (wei: bigint): bigint => wei + wei / 8n + 1n;

/** The price to offer, with room for the base fee to double. With `last`, one that replaces that. */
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
  /** What it holds, less what its other transactions that are out may cost. */
  free: bigint;
  /** What its other transactions have cost in 24 hours, or may. */
  spent: bigint;
  /** Set when it has a nonce already, and so is in the way of all that follows. */
  isSent: boolean;
}

/** `cost` is the most that the job can come to, with its value. */
export function hindranceOf(
  purpose: Job["purpose"],
  cost: bigint,
  { free, spent, isSent }: Funds,
  { dailyBudget, lowBalance }: Limits,
): Hindrance | undefined {
  // Whoever drains a fuelled wallet again and again must not keep a Safe from executing.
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
