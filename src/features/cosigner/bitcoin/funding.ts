import type { Broadcaster } from "../../../core/chain/broadcaster.ts";
import { INPUT_SIZES, typeOf, vsizeOf } from "../../../lib/bitcoin/chain-codes.ts";
import { selectCoins } from "../../../lib/bitcoin/coin-selection.ts";
import { feeAt, totalOf } from "../../../lib/bitcoin/fees.ts";
import type { Output } from "../../../lib/bitcoin/transaction.ts";
import { Unanswered } from "../../../lib/errors.ts";
import { MAX_INPUTS } from "../orders.ts";
import type { Coin } from "./transaction.ts";

/** In sat/vB, for a test network that has no estimate. */
const TEST_NETWORK_RATE = 2;

export async function feeRateFor(
  broadcaster: Pick<Broadcaster, "estimate">,
  network: string,
  given?: number,
  blocks?: number,
): Promise<number> {
  const rate =
    given ??
    (await broadcaster.estimate(undefined, blocks)) ??
    (network === "bitcoin" ? undefined : TEST_NETWORK_RATE);
  if (rate === undefined) throw new Unanswered("No source can estimate a fee. Give a fee rate.");
  return Math.max(rate, 1);
}

/** Smaller change goes to the fee. This is the highest dust limit of any address type. */
export const MIN_CHANGE = 546n;

export interface FundingTarget {
  /** Coins that must be spent. Others are added as needed. */
  held: Coin[];
  /** If empty, everything goes to change. */
  outputs: Output[];
  /** The length of the script that change is paid to. */
  changeLength: number;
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

export const isWorthSpending =
  (rate: number) =>
  (coin: Coin): boolean =>
    coin.sats > feeAt(rate, INPUT_SIZES[typeOf(coin.chain)]);

/** The most that these coins can pay to one output. Undefined if that is dust. */
export function sweepOf(
  free: Coin[],
  rate: number,
  scriptLength: number,
): { coins: Coin[]; sats: bigint } | undefined {
  const coins = free.filter(isWorthSpending(rate));
  const sats = totalOf(coins) - feeAt(rate, sizeOf(coins, [scriptLength]));
  return sats < MIN_CHANGE ? undefined : { coins, sats };
}

/** Undefined if the most coins that fit in one transaction are not enough. */
export function fund(
  { held, outputs, changeLength, feeFor }: FundingTarget,
  free: Coin[],
): Funding | undefined {
  const [paid, lengths] = [totalOf(outputs), outputs.map(({ script }) => script.length)];
  const leftOf = (coins: Coin[], extra: number[]): bigint =>
    totalOf(coins) - paid - feeFor(sizeOf(coins, [...lengths, ...extra]));

  function fundWith(coins: Coin[]): Funding | undefined {
    if (coins.length < Math.max(held.length, 1) || totalOf(coins) < paid) return undefined;
    const change = leftOf(coins, [changeLength]);
    if (change >= MIN_CHANGE) return { coins, change };
    return outputs.length > 0 && leftOf(coins, []) >= 0n ? { coins, change: 0n } : undefined;
  }

  const largestFirst = free.toSorted((a, b) => Number(a.sats - b.sats)).reverse();
  return fundWith(selectCoins(held, largestFirst, MAX_INPUTS, (coins) => !!fundWith(coins)));
}
