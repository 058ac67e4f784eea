// The rules of docs/rescue.md#fees. Rates are in sat/vB.

import { larger, smaller } from "../../lib/amounts.ts";
import { feeAt, type Priced, RELAY_RATE, rateOf, replacementFee } from "../../lib/bitcoin/fees.ts";

/**
 * From `start` to `ceiling` by the same factor each block. A ladder spans four orders of
 * magnitude, so even steps would overpay a hundredfold at the first.
 */
export function climb(start: number, ceiling: number, progress: number): number {
  if (ceiling <= start || progress <= 0) return start;
  return progress >= 1 ? ceiling : Math.min(start * (ceiling / start) ** progress, ceiling);
}

/** Fees have seldom been higher, and then not for long. */
const CREDIBLE_RATE = 500;

/** The least that any node relays. */
const LEAST_RATE = 0.1;

/**
 * Caps a rate that sources ask for. One that lies could otherwise make the first attempt pay the
 * top rung's fee. From half way through the race, any rate is believed.
 */
export function credible(asked: number, ceiling: number, progress: number): number {
  if (progress >= 0.5) return Math.max(asked, LEAST_RATE);
  return Math.min(Math.max(asked, LEAST_RATE), climb(CREDIBLE_RATE, ceiling, 2 * progress));
}

/**
 * The cheapest rung that pays `rate`, or else the highest. If `liveRung` is in a mempool, it is
 * kept unless another is both needed and able to replace it.
 */
export function pickRung<Rung extends Priced>(
  ladder: Rung[],
  rate: number,
  liveRung?: Rung,
): Rung | undefined {
  if (liveRung && rateOf(liveRung) >= rate) return liveRung;
  const able = ladder.filter(
    (rung) => !liveRung || rung.fee >= replacementFee(liveRung, rung.vsize),
  );
  return able.find((rung) => rateOf(rung) >= rate) ?? able.at(-1) ?? liveRung;
}

export interface ChildTerms {
  parent: Priced;
  vsize: number;
  /** For parent and child together. */
  rate: number;
  /** The most that it may pay. */
  limit: bigint;
  /** Children on the anchor that it has to replace. */
  displaced: Priced[];
}

/** What a child should pay, or undefined if none is needed or none within the limit would relay. */
export function childFee({
  parent,
  vsize,
  rate,
  limit,
  displaced,
}: ChildTerms): bigint | undefined {
  if (rateOf(parent) >= rate) return undefined;
  const relay = feeAt(RELAY_RATE, vsize);
  const least = displaced.map((old) => replacementFee(old, vsize)).reduce(larger, relay);
  if (least > limit) return undefined;
  const wanted = larger(feeAt(rate, parent.vsize + vsize) - parent.fee, least);
  // Any closer to the limit, and no later child could replace this one to reach it.
  return smaller(wanted + relay > limit ? limit : wanted, limit);
}
