import { SECOND } from "../../../lib/clock.ts";
import { Loop } from "../../scheduler/loop.ts";
import { NEWEST_BLOCKS } from "./block-reader.ts";
import { BlockTree, type StoredBlock } from "./blocks.ts";
import type { Feed } from "./feed.ts";
import type { Following } from "./following.ts";

const PAGE = 8;

/** A side branch is worth completing for about a day. */
const STALE_DEPTH = 144;

/** Asks one source, again and again, for the blocks that no source could give. */
export function gapFiller(following: Following, feed: Feed): Loop {
  const { tree, pool, store, watcher, network } = following;
  let from = Number.MAX_SAFE_INTEGER;

  async function fill({ hash, height }: StoredBlock, tipHeight: number): Promise<boolean> {
    // A long gap must not use up the share of a budget that is kept for new blocks.
    const urgency = tipHeight - height < NEWEST_BLOCKS ? "block" : "spare";
    const block = await pool.protocol.block(feed.source, hash, urgency);
    if (!block) return false;
    const seenIn = { block: { hash, height }, minedAt: block.minedAt };
    const { record } = await watcher.inspect(block.transactions, seenIn);
    await store.write(async (tx) => {
      await new BlockTree(tx.db, network.name).markScanned(hash);
      await record?.(tx);
    });
    return true;
  }

  return new Loop(following, {
    purpose: `fill a gap in the ${network.name} chain from ${feed.source.name}`,
    period: () => Math.max(2 * feed.source.tipPeriod, 2 * SECOND),
    async step() {
      if (!feed.claim || feed.chainError) return;
      const page = await tree.unscanned(from, PAGE);
      if (page.length === 0) {
        from = Number.MAX_SAFE_INTEGER;
        return;
      }
      const tipHeight = (await tree.tip())?.height ?? 0;
      let refusals = 0;
      for (const block of page) {
        from = block.height - 1;
        if (!block.active && block.height < tipHeight - STALE_DEPTH) continue;
        if (!(await fill(block, tipHeight))) refusals++;
      }
      // A source that lacks a whole page is pruned there: leave the rest of that gap.
      if (refusals === PAGE) {
        const gap = (await tree.gaps()).find((gap) => gap.from <= from && from <= gap.to);
        if (gap) from = gap.from - 1;
      }
      return "again";
    },
  });
}
