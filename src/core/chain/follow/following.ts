import type { Network } from "../../../lib/bitcoin/networks.ts";
import type { Runtime } from "../../scheduler/loop.ts";
import type { Store } from "../../store/store.ts";
import type { BlockSource, SeenTx, Source } from "../sources/source.ts";
import type { Inspection, SeenIn, Watcher } from "../watcher.ts";
import type { BlockTree } from "./blocks.ts";
import type { SourcePool } from "./pool.ts";
import type { Chain } from "./protocol.ts";

/** What the parts of one network's follower share. */
export interface Following<S extends BlockSource = BlockSource, T = unknown> extends Runtime {
  network: Chain;
  store: Store;
  /** For reading. A transaction makes its own. */
  tree: BlockTree;
  pool: SourcePool<S, T>;
  watcher: Watcher<T>;
}

export interface FollowingBitcoin extends Following<Source, SeenTx> {
  network: Network;
}

/** Shows transactions to the watcher, and stores what it makes of them. */
export async function report<T>(
  { watcher, store }: Following<BlockSource, T>,
  transactions: T[],
  seenIn: SeenIn,
): Promise<Omit<Inspection, "record">> {
  const { record, ...open } = await watcher.inspect(transactions, seenIn);
  if (record) await store.write(record);
  return open;
}
