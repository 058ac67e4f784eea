import { larger } from "../amounts.ts";

/** What a transaction, or a package of them, pays. */
export interface Priced {
  fee: bigint;
  vsize: number;
}

/**
 * In sat/vB: the minimum and incremental relay fee that every node accepts. Newer nodes accept
 * less.
 */
export const RELAY_RATE = 1;

export function totalOf(items: { sats: bigint }[]): bigint {
  return items.reduce((sum, { sats }) => sum + sats, 0n);
}

export function feeAt(rate: number, vsize: number): bigint {
  return BigInt(Math.ceil(rate * vsize));
}

/** The rate of these together, in sat/vB. */
export function rateOf(...parts: Priced[]): number {
  const fee = parts.reduce((sum, part) => sum + Number(part.fee), 0);
  return fee / parts.reduce((sum, part) => sum + part.vsize, 0);
}

/**
 * The lowest fee that replaces `old`: its fee plus our own relay fee, and at a higher rate (BIP
 * 125).
 */
export function replacementFee(old: Priced, vsize: number): bigint {
  const atSameRate = (old.fee * BigInt(vsize)) / BigInt(old.vsize);
  return larger(old.fee + feeAt(RELAY_RATE, vsize), atSameRate + 1n);
}
