import { triggersSpending } from "../index/key-index.ts";
import type { Source, WatchList } from "../sources/source.ts";
import type { Cursor } from "./cursor.ts";
import type { Feed } from "./feed.ts";
import { type FollowingBitcoin, report } from "./following.ts";

/** What the features watch, for a source that shows only what it is asked about. */
export function watchListFor(
  following: FollowingBitcoin,
  feed: Feed<Source>,
  cursor: Cursor,
): WatchList {
  const { store, signal, network, pool, tree, watcher } = following;
  return {
    async read(unwatchable) {
      // Nothing is revealed to a server before it has shown that it is on our network.
      if (!feed.claim || !watcher.subscriptions) return undefined;
      const height = cursor.tip?.height ?? (await tree.resumeHeight()) ?? feed.claim.height;
      const { items, isWhole } = await watcher.subscriptions();
      const triggers = await triggersSpending(store, network.name, unwatchable);
      return { items: [...items, ...triggers.map((txid) => ({ txid }))], isWhole, height };
    },

    onChange(listener) {
      for (const notice of ["lookbacks", "wallets", "rescues"] as const)
        store.on(notice, signal, listener);
    },

    async mined({ header, height, minedAt, transactions }, { past }) {
      const block = { hash: header.hash, height };
      // A live spend is dated by its own block, or a run of new blocks would pass for its absence.
      const tipHeight = past ? pool.reportedHeight : undefined;
      await report(following, transactions, {
        block,
        minedAt,
        tipHeight,
        past,
      });
    },
  };
}
