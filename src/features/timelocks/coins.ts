// Each coin of a timelocked wallet, with when each of its paths opens.
import type { Db } from "../../core/store/store.ts";
import { yieldIfBusy } from "../../lib/batches.ts";
import { type Opening, openingOf } from "../../lib/bitcoin/openings.ts";
import {
  isAbsoluteTime,
  isRelativeTime,
  nameOfLocks,
  type SpendingPath,
} from "../../lib/bitcoin/spending-paths.ts";
import type { Millis } from "../../lib/clock.ts";
import { type Holding, holdingsOf } from "../wallets/index.ts";
import type { LockedWallet } from "./locked-wallets.ts";
import { medianTimeAt, startsOf } from "./median-times.ts";

/** One timelocked path of one coin. */
export interface CoinPath extends Opening {
  holding: Holding;
  path: SpendingPath;
}

export const countsTime = ({ older, after }: SpendingPath): boolean =>
  isRelativeTime(older) || isAbsoluteTime(after);

export const isRecovery = ({ path }: CoinPath): boolean => path.number > 0;

function bySoonest(a: CoinPath, b: CoinPath): number {
  const left = ({ timeLeft }: CoinPath): number => timeLeft ?? Number.MAX_SAFE_INTEGER;
  return left(a) - left(b) || (a.holding.coin < b.holding.coin ? -1 : 1);
}

/** The soonest first. A coin counts until a block spends it: a spend in the mempool can be replaced. */
export async function coinPathsOf(
  db: Db,
  { wallet, paths }: LockedWallet,
  { height, now }: { height: number; now: Millis },
): Promise<CoinPath[]> {
  const locked = paths.filter(nameOfLocks);
  if (locked.length === 0) return [];
  const holdings = await holdingsOf(db, wallet);
  const inTime = locked.some(countsTime);
  const medianTime = inTime ? await medianTimeAt(db, wallet.network, height) : undefined;
  const starts = await startsOf(db, inTime ? holdings.flatMap((one) => one.block?.hash ?? []) : []);
  const all: CoinPath[] = [];
  for (const holding of holdings) {
    const { block, branch } = holding;
    const birth = block && { ...block, medianTime: starts.get(block.hash) };
    for (const path of locked.filter(({ branches }) => branches.includes(branch)))
      all.push({ holding, path, ...openingOf(path, birth, { height, medianTime, now }) });
    await yieldIfBusy();
  }
  return all.sort(bySoonest);
}
