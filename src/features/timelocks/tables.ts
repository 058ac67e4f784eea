import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { Stage } from "../../lib/bitcoin/openings.ts";
import type { Millis } from "../../lib/clock.ts";

declare module "../../core/store/schema.ts" {
  interface Schema extends TimelockTables {}
}

export interface TimelockTables {
  /** The last stage that was told of one coin's path. It outlives the coin, which a reorg may bring back. */
  timelock_warnings: {
    wallet_id: number;
    coin: string;
    /** Names the path, such as `older(10)`. */
    timelock: string;
    stage: Stage;
    /** The chain's, when it was told. */
    height: number;
  };

  /** Where a relative lock in time starts for a block's coins: the median time of the block before. */
  timelock_starts: { block_hash: Hash; median_time: Millis };
}
