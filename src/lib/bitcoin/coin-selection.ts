/**
 * Picks as few coins as satisfy `isEnough`, beginning with `held`. It adds the smallest coin that
 * is enough alone, which keeps large coins whole, or else the largest coins, which keeps the fee
 * low. If nothing is enough it returns all that fit in `maxCoins`, so callers check the result.
 */
export function selectCoins<Coin>(
  held: Coin[],
  largestFirst: Coin[],
  maxCoins: number,
  isEnough: (coins: Coin[]) => boolean,
): Coin[] {
  if (isEnough(held)) return held;
  const single = largestFirst.findLast((coin) => isEnough([...held, coin]));
  const candidates = [...held, ...(single ? [single] : largestFirst)].slice(0, maxCoins);
  const last = candidates.findIndex((_, n) => isEnough(candidates.slice(0, n + 1)));
  return last < 0 ? candidates : candidates.slice(0, last + 1);
}
