import { MINUTE, type Millis, SECOND } from "../base/clock.ts";
import { Loop, type Runtime } from "../base/loop.ts";
import type { Hash } from "../bitcoin/bytes.ts";
import type { Network } from "../bitcoin/networks.ts";
import type { Store } from "../store/store.ts";
import { BlockReader } from "./block-reader.ts";
import { BlockTree } from "./blocks.ts";
import { Cursor } from "./cursor.ts";
import { type Feed, STALE_BLOCKS } from "./feed.ts";
import type { Following } from "./following.ts";
import { gapFiller } from "./gap-filler.ts";
import { lookBackLoops } from "./lookback.ts";
import { MempoolReader } from "./mempool-reader.ts";
import { Pool } from "./pool.ts";
import type { Source } from "./source.ts";
import { type ChainStatus, StatusLog, statusOf } from "./status.ts";
import type { Watcher } from "./watcher.ts";

/** A source that trails for this long no longer speaks for the present. */
const STALE_AFTER: Millis = 10 * MINUTE;

export interface FollowerParts extends Runtime {
  network: Network;
  store: Store;
  sources: Source[];
  watcher: Watcher;
}

/** Follows one network through all of its sources, and tells one watcher what they show. */
export class Follower {
  readonly #following: Following;
  readonly #cursor: Cursor;
  readonly #blocks: BlockReader[];
  readonly #mempools: MempoolReader[];
  readonly #statusLoop: Loop;

  static async open(parts: FollowerParts): Promise<Follower> {
    const { store, network, sources } = parts;
    const tree = new BlockTree(store.db, network.name);
    const following = { ...parts, tree, pool: new Pool(network, sources) };
    return new Follower(following, await tree.tip());
  }

  private constructor(following: Following, tip: Cursor["tip"]) {
    const { feeds } = following.pool;
    this.#following = following;
    this.#cursor = new Cursor(following, tip, () => this.#moved());
    this.#mempools = feeds.map((feed) => new MempoolReader(following, feed, this.#cursor));
    this.#blocks = this.#mempools.map(
      (mempool) =>
        new BlockReader(following, mempool.feed, this.#cursor, () => this.#looked(mempool)),
    );
    const statusLog = new StatusLog(following);
    this.#statusLoop = new Loop(following, {
      purpose: `report on ${following.network.name}`,
      period: () => SECOND,
      step: async () => void statusLog.update(await this.status()),
    });
  }

  /** Runs until the tower stops. */
  async run(): Promise<void> {
    const following = this.#following;
    const loops = [
      ...this.#blocks.map((reader) => reader.loop),
      ...this.#mempools.flatMap((reader) => reader.loops),
      ...following.pool.feeds.map((feed) => gapFiller(following, feed)),
      ...lookBackLoops(following, this.#mempools),
      this.#statusLoop,
    ];
    const listeners = this.#mempools.map((mempool, index) => {
      const blocks = (this.#blocks[index] as BlockReader).loop;
      return mempool.feed.source.listen?.({
        block: blocks.wake,
        entered: (transactions) => mempool.entered(transactions),
        left: (txids) => mempool.left(txids),
        interrupted() {
          blocks.wake();
          mempool.poll.wake();
        },
      });
    });
    await Promise.all([...loops.map((loop) => loop.run()), ...listeners]);
  }

  get height(): number | undefined {
    return this.#cursor.tip?.height;
  }

  /** Past the cursor during a catch-up: as far as every working source says that the chain has got. */
  get knownHeight(): number {
    return Math.max(this.height ?? 0, this.#following.pool.claimedHeight);
  }

  /** The latest height at which some source had one of these in its mempool, if any has now. */
  inMempoolAt(txids: Hash[]): number | undefined {
    const heights = this.#mempools
      .filter((mempool) => this.#isCurrent(mempool.feed) && txids.some((txid) => mempool.has(txid)))
      .filter(
        ({ feed, listedAt }) =>
          listedAt !== undefined && !(feed.mempoolError && this.#isOld(listedAt)),
      )
      .map((mempool) => mempool.listedAt ?? 0);
    return heights.length > 0 ? Math.max(...heights) : undefined;
  }

  /** Blocks off the best chain that some source still holds to be on it. */
  async rivalBlocks(): Promise<Set<Hash>> {
    const { pool, tree } = this.#following;
    const rivals = new Set<Hash>();
    for (const feed of pool.feeds) {
      if (!feed.stance || !this.#isCurrent(feed)) continue;
      for (const block of await tree.branchTo(feed.stance.tip.hash)) rivals.add(block.hash);
    }
    return rivals;
  }

  /** Asks every source for its tip now. Returns a mark for `hasSeenBlocksSince`. */
  lookNow(): number {
    for (const reader of this.#blocks) reader.loop.wake();
    return this.#following.pool.tick();
  }

  /** Whether every working source has shown all the blocks that it had at `mark`. */
  hasSeenBlocksSince(mark: number): boolean {
    // One that is far down some old stretch of chain has nothing to add, and would keep us waiting.
    const working = this.#following.pool.feeds.filter(
      (feed) => !feed.chainError && !this.#isOld(feed.stance?.tip.height),
    );
    return working.length > 0 && working.every((feed) => feed.caughtUpFrom > mark);
  }

  /** Whether a txid that is in no mirror is really in no working source's mempool. */
  hasSeenMempools(): boolean {
    const working = this.#mempools.filter(({ feed }) => feed.claim && !feed.mempoolError);
    return working.length > 0 && working.every(({ listedAt }) => listedAt !== undefined);
  }

  status(): Promise<ChainStatus> {
    return statusOf(this.#following);
  }

  #isOld(height: number | undefined): boolean {
    return (this.height ?? 0) - (height ?? 0) >= STALE_BLOCKS;
  }

  #isCurrent(feed: Feed): boolean {
    const { behindSince } = feed;
    return behindSince === undefined || this.#following.clock.now() - behindSince < STALE_AFTER;
  }

  #moved(): void {
    this.#noteLaggards();
    // A fresh list says which pending spends outlasted this block. Not worth it halfway up.
    for (const mempool of this.#mempools) {
      if (mempool.feed.claim?.hash === this.#cursor.tip?.hash) mempool.poll.wake();
    }
  }

  #looked(mempool: MempoolReader): void {
    this.#noteLaggards();
    if (mempool.listedAt === undefined && !mempool.feed.mempoolError) mempool.poll.wake();
    this.#following.watcher.looked();
  }

  #noteLaggards(): void {
    const { pool, clock } = this.#following;
    for (const feed of pool.feeds) {
      feed.behindSince = feed.trails(this.height) ? (feed.behindSince ?? clock.now()) : undefined;
    }
  }
}
