import { selectCoins } from "../../lib/bitcoin/coin-selection.ts";
import { totalOf } from "../../lib/bitcoin/fees.ts";

/** A confirmed output of the fee wallet. */
export interface Coin {
  /** `txid:vout` */
  name: string;
  sats: bigint;
}

/** No node relays a smaller output to the wallet's kind of address. */
export const DUST = 294n;

/** With more, a child would be over the 1,000 vB that TRUC allows it. */
export const MOST_COINS = 12;

/** The most that a spend of `coins` with these output scripts can take up, an anchor aside. */
export function sizeOf(coins: number, scriptLengths: number[]): number {
  const outputs = scriptLengths.reduce((sum, length) => sum + 9 + length, 0);
  return 11 + (coins > 252 ? 2 : 0) + 68 * coins + outputs;
}

/** Likewise, for a child that spends an anchor and returns its change. */
export function childSize(coins: number): number {
  return sizeOf(coins, [22]) + 42;
}

/** What a child can pay from these coins, and still have the one output that it needs. */
export function spendable(coins: Coin[]): bigint {
  const total = totalOf(coins);
  return total > DUST ? total - DUST : 0n;
}

/**
 * The coins for a child, in the order in which it should take them up. It keeps those that it
 * `holds`, since each replacement would otherwise tie up another. A newcomer takes the smallest
 * that covers its whole budget, which leaves the most for other rescues.
 */
export function lineUp(holds: Coin[], free: Coin[], budget: bigint): Coin[] {
  const largestFirst = free.toSorted((a, b) => Number(b.sats - a.sats));
  const isEnough = (coins: Coin[]): boolean => coins.length > 0 && spendable(coins) >= budget;
  return selectCoins(holds, largestFirst, MOST_COINS, isEnough);
}
