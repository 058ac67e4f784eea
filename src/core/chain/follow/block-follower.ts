import { SECOND, steadyNow } from "../../../lib/clock.ts";
import { Loop } from "../../scheduler/loop.ts";
import { failingFeatures } from "../backlog.ts";
import type { BlockId, BlockSource } from "../sources/source.ts";
import type { Move } from "../watcher.ts";
import { BlockReader, NEWEST_BLOCKS } from "./block-reader.ts";
import { BlockTree, type StoredBlock } from "./blocks.ts";
import { Cursor } from "./cursor.ts";
import type { Feed } from "./feed.ts";
import type { Following } from "./following.ts";
import type { WholeBlock } from "./protocol.ts";
import { type ChainStatus, StatusLog, statusOf } from "./status.ts";

/** Follows one chain's blocks through all of its sources, and tells one watcher what they hold. */
export class BlockFollower<T> {
  protected readonly cursor: Cursor;
  /** One for each feed of the pool, in its order. */
  protected readonly readers: BlockReader[];
  readonly #following: Following<BlockSource, T>;

  constructor(following: Following<BlockSource, T>, tip: Cursor["tip"]) {
    this.#following = following;
    this.cursor = new Cursor(following, tip, (move) => this.moved(move));
    this.readers = following.pool.feeds.map(
      (feed) => new BlockReader(following, feed, this.cursor, () => this.looked(feed)),
    );
  }

  /** Runs until the tower stops. */
  async run(): Promise<void> {
    const following = this.#following;
    const statusLog = new StatusLog(following);
    const loops = [
      ...this.readers.map((reader) => reader.loop),
      ...following.pool.feeds.map((feed) => gapFiller(following, feed)),
      new Loop(following, {
        purpose: `report on ${following.network.name}`,
        period: () => SECOND,
        step: async () => void statusLog.update(await this.status()),
      }),
    ];
    await Promise.all(loops.map((loop) => loop.run()));
  }

  get height(): number | undefined {
    return this.cursor.tip?.height;
  }

  /** The height that every working source reports. During a catch-up it is ahead of the cursor. */
  get knownHeight(): number {
    return Math.max(this.height ?? 0, this.#following.pool.reportedHeight);
  }

  /** The oldest block that is stored of the best chain. */
  firstBlock(): Promise<BlockId | undefined> {
    return this.#following.tree.floor();
  }

  /** Fetches a block again, on the spare part of a budget. */
  async fetchBlock({ hash, height }: BlockId): Promise<WholeBlock<T>> {
    const { pool } = this.#following;
    const working = pool.feeds.find(({ claim, chainError }) => claim && !chainError);
    const block = working && (await pool.block({ hash, height }, "spare", working));
    if (!block) throw new Error(`no source has block ${height}`);
    return block;
  }

  async status(): Promise<ChainStatus> {
    const { store, network } = this.#following;
    const status = await statusOf(this.#following);
    // Read second, as a block's failures are stored together with the block.
    const failing = await failingFeatures(store.db, network.name);
    return failing.length > 0 ? { ...status, failingFeatures: failing } : status;
  }

  protected moved(_move: Move): void {
    this.#noteLaggards();
  }

  protected looked(_feed: Feed): void {
    this.#noteLaggards();
    this.#following.watcher.looked();
  }

  #noteLaggards(): void {
    const { pool, clock } = this.#following;
    for (const feed of pool.feeds) {
      feed.behindSince = feed.trails(this.height)
        ? (feed.behindSince ?? steadyNow(clock))
        : undefined;
    }
  }
}

const PAGE = 8;

/** A side branch is worth completing for about a day. */
const STALE_DEPTH = 144;

/** Asks one source, again and again, for the blocks that no source could give. */
function gapFiller(following: Following, feed: Feed): Loop {
  const { tree, pool, store, watcher, network } = following;
  let from = Number.MAX_SAFE_INTEGER;

  async function fill({ hash, height }: StoredBlock, tipHeight: number): Promise<boolean> {
    // A long gap must not use up the share of a budget that is kept for new blocks.
    const urgency = tipHeight - height < NEWEST_BLOCKS ? "block" : "spare";
    const block = await pool.blockFrom(feed.source, { hash, height }, urgency);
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
