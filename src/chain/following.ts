import type { Runtime } from "../base/loop.ts";
import type { Network } from "../bitcoin/networks.ts";
import type { Store } from "../store/store.ts";
import type { BlockTree } from "./blocks.ts";
import type { Pool } from "./pool.ts";
import type { SeenTx } from "./source.ts";
import type { Scene, Verdict, Watcher } from "./watcher.ts";

/** What the parts of one network's follower share. */
export interface Following extends Runtime {
  network: Network;
  store: Store;
  /** For reading. A transaction makes its own. */
  tree: BlockTree;
  pool: Pool;
  watcher: Watcher;
}

/** Shows transactions to the watcher and stores its verdict. */
export async function report(
  { watcher, store }: Following,
  transactions: SeenTx[],
  scene: Scene,
): Promise<Omit<Verdict, "record">> {
  const { record, ...open } = await watcher.inspect(transactions, scene);
  if (record) await store.write(record);
  return open;
}
