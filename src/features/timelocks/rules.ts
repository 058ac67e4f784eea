// Which warnings are due.
import type { Selectable } from "kysely";
import type { Schema } from "../../core/store/schema.ts";
import { groupBy } from "../../lib/batches.ts";
import { BLOCK_TIME, leadsOf, rankOf } from "../../lib/bitcoin/openings.ts";
import { nameOfLocks, type SpendingPath } from "../../lib/bitcoin/spending-paths.ts";
import { DAY } from "../../lib/clock.ts";
import { type CoinPath, isRecovery } from "./coins.ts";

export type Told = Pick<
  Selectable<Schema["timelock_warnings"]>,
  "coin" | "timelock" | "stage" | "height"
>;

/** For so many blocks after a warning, coins that reach the same stage are gathered for the next. */
function gatheringOf({ older }: SpendingPath): number {
  return Math.min(DAY, leadsOf(older).near) / BLOCK_TIME;
}

/**
 * The coins to name in a message now: those that are further on than was told. A stage that a reorg
 * takes back is not told again. Coins that were paid in block after block reach each stage block after
 * block, so they wait while a fresh warning, at least as grave, still holds for an unspent coin.
 */
export function dueWarnings(coinPaths: CoinPath[], told: Told[], height: number): CoinPath[] {
  const byName = new Map(told.map((row) => [`${row.coin} ${row.timelock}`, row]));
  const toldOf = ({ holding, path }: CoinPath): Told | undefined =>
    byName.get(`${holding.coin} ${nameOfLocks(path)}`);
  const isNews = (one: CoinPath): boolean =>
    rankOf(one.stage) > rankOf(toldOf(one)?.stage ?? "closed");
  const mined = coinPaths.filter((one) => isRecovery(one) && one.holding.block);
  const cannotWait = [...groupBy(mined, ({ path }) => path)].some(([path, coins]) => {
    const standing = coins
      .flatMap((one) => toldOf(one) ?? [])
      .filter((row) => height - row.height < gatheringOf(path))
      .reduce((gravest, { stage }) => Math.max(gravest, rankOf(stage)), 0);
    return coins.some((one) => isNews(one) && rankOf(one.stage) > standing);
  });
  return cannotWait ? mined.filter(isNews) : [];
}
