import {
  type AddressType,
  SCRIPT_LENGTHS,
  typeOf,
  vsizeOf,
} from "../../../lib/bitcoin/chain-codes.ts";
import { totalOf } from "../../../lib/bitcoin/fees.ts";
import type { Output } from "../../../lib/bitcoin/transaction.ts";
import { MOST_INPUTS } from "../orders.ts";
import type { Coin } from "./transaction.ts";

/** Smaller change goes to the fee. Nodes relay this much to any kind of address. */
export const SMALLEST_CHANGE = 546n;

export interface Need {
  /** Coins that it spends in any case. */
  held: Coin[];
  /** Without any, all is change. */
  outputs: Output[];
  changeType: AddressType;
  feeFor(vsize: number): bigint;
}

export interface Funding {
  coins: Coin[];
  /** 0 for none. */
  change: bigint;
}

export function sizeOf(coins: Coin[], scriptLengths: number[]): number {
  return vsizeOf(
    coins.map(({ chain }) => typeOf(chain)),
    scriptLengths,
  );
}

/**
 * The smallest coin that is enough alone, which keeps large ones whole, and otherwise the largest
 * ones, which keeps the fee low. Undefined if the most that fit in a transaction are too little.
 */
export function fund(
  { held, outputs, changeType, feeFor }: Need,
  free: Coin[],
): Funding | undefined {
  const [paid, lengths] = [totalOf(outputs), outputs.map(({ script }) => script.length)];
  const leftOf = (coins: Coin[], extra: number[]): bigint =>
    totalOf(coins) - paid - feeFor(sizeOf(coins, [...lengths, ...extra]));

  function tryWith(added: Coin[]): Funding | undefined {
    const coins = [...held, ...added];
    if (coins.length === 0 || coins.length > MOST_INPUTS) return undefined;
    const change = leftOf(coins, [SCRIPT_LENGTHS[changeType]]);
    if (change >= SMALLEST_CHANGE) return { coins, change };
    return outputs.length > 0 && leftOf(coins, []) >= 0n ? { coins, change: 0n } : undefined;
  }

  const smallestFirst = free.toSorted((a, b) => (a.sats < b.sats ? -1 : a.sats > b.sats ? 1 : 0));
  const lacking = -leftOf(held, []);
  let funding = tryWith([]);
  for (const coin of smallestFirst) funding ??= coin.sats > lacking ? tryWith([coin]) : undefined;
  const largest = smallestFirst.slice(-MOST_INPUTS).reverse();
  for (let count = 2; count <= largest.length; count++)
    funding ??= tryWith(largest.slice(0, count));
  return funding;
}
