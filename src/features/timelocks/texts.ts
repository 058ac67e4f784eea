import { fromUnits } from "../../lib/amounts.ts";
import { groupBy } from "../../lib/batches.ts";
import { totalOf } from "../../lib/bitcoin/fees.ts";
import { rankOf, type Stage } from "../../lib/bitcoin/openings.ts";
import {
  isAbsoluteTime,
  isRelativeTime,
  type Locks,
  lengthOf,
  nameOfLocks,
} from "../../lib/bitcoin/spending-paths.ts";
import { MINUTE, SECOND } from "../../lib/clock.ts";
import { counted, exactly, roughly } from "../../lib/text.ts";
import type { CoinPath } from "./coins.ts";

/** Coins for which one path is at one stage. */
export interface Group {
  stage: Stage;
  soonest: CoinPath;
  coins: CoinPath[];
  sats: bigint;
}

/** The gravest first. `coinPaths` are sorted by time. */
export function groupsOf(coinPaths: CoinPath[]): Group[] {
  return [...groupBy(coinPaths, ({ path, stage }) => `${path.number} ${stage}`).values()]
    .map((coins) => {
      const soonest = coins[0] as CoinPath;
      const sats = totalOf(coins.map(({ holding }) => holding));
      return { stage: soonest.stage, soonest, coins, sats };
    })
    .sort((a, b) => rankOf(b.stage) - rankOf(a.stage));
}

/** Such as "once a coin has 10 confirmations". */
export function conditionOf({ older, after }: Locks): string {
  const age = isRelativeTime(older)
    ? `once a coin is ${exactly(lengthOf(older) * SECOND)} old`
    : `once a coin has ${counted(lengthOf(older), "confirmation")}`;
  const date = isAbsoluteTime(after)
    ? `after ${new Date(after * SECOND).toISOString().slice(0, 16).replace("T", " ")} UTC`
    : `after block ${after}`;
  return [older && age, after && date].filter(Boolean).join(", and ") || "at any time";
}

/** Such as "in 5 blocks (about 50 minutes)". */
export function waitOf({ blocksLeft, medianTime, timeLeft = 0 }: CoinPath): string {
  const time = `about ${roughly(Math.max(timeLeft, MINUTE))}`;
  return blocksLeft && medianTime === undefined
    ? `in ${counted(blocksLeft, "block")} (${time})`
    : `in ${time}`;
}

export function sentenceOf({ stage, soonest, coins, sats }: Group): string {
  const { path } = soonest;
  const name = `Recovery path ${path.number}, ${nameOfLocks(path)},`;
  const amount = `${counted(coins.length, "coin")} (${fromUnits(sats, 8)} BTC)`;
  const doubt = coins.some(({ isEstimate }) => isEstimate)
    ? " That is an estimate, which may be hours off: the chain's median time is not known yet."
    : "";
  if (stage === "open") return `${name} is open for ${amount}.${doubt}`;
  const first = coins.length > 1 ? ", the first" : "";
  return `${name} opens for ${amount}${first} ${waitOf(soonest)}.${doubt}`;
}

/** A new coin restarts a relative lock. Nothing restarts an absolute one. */
export function remedyFor({ older }: Locks): string {
  return older
    ? "To restart the timelock, send those coins to a new address of this wallet with the primary keys."
    : "This timelock cannot be restarted. To keep the recovery keys out, move the coins to a wallet with a later one.";
}
