import { larger, smaller } from "../../lib/amounts.ts";
import { feeAt, type Priced, RELAY_RATE, rateOf, replacementFee } from "../../lib/bitcoin/fees.ts";
import { LEAST_RATE } from "../../lib/bitcoin/standardness.ts";
import { type Coin, childSize, spendable } from "../fee-wallet/index.ts";

// The rules of docs/rescue.md#fees. Rates are in sat/vB.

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

export interface Biddable extends Priced {
  anchor: object | undefined;
}

export interface ChildBid extends Priced {
  coins: Coin[];
}

/** All that decides the next attempt. */
export interface Position<Rung extends Biddable> {
  /** The cheapest first. */
  ladder: Rung[];
  /** The highest-fee rung that has been sent, and our child on it, if that can still confirm. */
  liveRung: Rung | undefined;
  child: ChildBid | undefined;
  /** Someone else's child on its anchor. */
  rival: Priced | undefined;
  estimate: number | undefined;
  /** A rate that the sources have shown to be needed, by refusing less. */
  floor: number;
  progress: number;
  /** Whether a block has been mined without our child. */
  passedOver: boolean;
  budget: bigint;
  /** The coins that a child may spend, in order. */
  coins: Coin[];
}

export interface Bid<Rung> {
  rung: Rung;
  child: ChildBid | undefined;
  /** What the two pay together, and what it takes to confirm soon. */
  rate: number;
  needed: number;
  /** Whether no later bid could pay more. */
  isAtCeiling: boolean;
}

/** The next attempt: a rung alone if one pays enough, or else the highest-fee rung with a child. */
export function nextBid<Rung extends Biddable>(position: Position<Rung>): Bid<Rung> {
  const { ladder, liveRung, estimate, floor, progress, budget, coins } = position;
  const [bottom, top] = [ladder[0] as Rung, ladder.at(-1) as Rung];
  const limit = smaller(budget, spendable(coins));
  const utmost = top.anchor ? rateOf(top, { fee: limit, vsize: childSize(coins.length) }) : 0;
  const ceiling = Math.max(rateOf(top), utmost);
  const start = credible(estimate ?? Math.max(rateOf(bottom), RELAY_RATE), ceiling, progress);
  const needed = Math.max(start, credible(floor, ceiling, progress));
  const target = Math.max(climb(start, ceiling, progress), needed);
  // A rung with a child is only ever the last one, since replacing it would cost the child's fee too.
  const rung = (position.child ? liveRung : pickRung(ladder, target, liveRung)) as Rung;
  const child = rung.anchor && childFor(position, rung, target);
  const rate = Math.max(rateOf(rung), child ? rateOf(rung, child) : 0);
  // The last step up may be too small to replace what is out.
  const isAtCeiling = rung === top && (progress >= 1 || rate >= ceiling - RELAY_RATE);
  return { rung, child, rate, needed, isAtCeiling };
}

function childFor(
  position: Position<Biddable>,
  parent: Biddable,
  rate: number,
): ChildBid | undefined {
  const { child, passedOver, budget, coins } = position;
  const rival = parent === position.liveRung ? position.rival : undefined;
  // A rival child that pays enough does our work. Ours is still sent, in case a source invented it.
  const inTheWay = rival && rateOf(parent, rival) < rate ? rival : undefined;
  if (child && !inTheWay && !passedOver && rateOf(parent, child) >= rate) return child;
  const displaced = [child, inTheWay].filter((one) => one !== undefined);
  let best: ChildBid | undefined;
  for (let count = Math.max(child?.coins.length ?? 0, 1); count <= coins.length; count++) {
    const bid = { coins: coins.slice(0, count), vsize: childSize(count) };
    const limit = smaller(budget, spendable(bid.coins));
    const fee = childFee({ parent, vsize: bid.vsize, rate, limit, displaced });
    if (fee === undefined) continue;
    const paid = rateOf(parent, { ...bid, fee });
    if (paid > (best ? rateOf(parent, best) : rateOf(parent))) best = { ...bid, fee };
    if (paid >= rate) break;
  }
  return best ?? child;
}
