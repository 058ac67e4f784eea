import type { Hash } from "../../../lib/bitcoin/bytes.ts";
import type { Network } from "../../../lib/bitcoin/networks.ts";
import { MINUTE, type Millis, steadyNow } from "../../../lib/clock.ts";
import type { Loop, Runtime } from "../../scheduler/loop.ts";
import type { Store } from "../../store/store.ts";
import { MempoolReader } from "../mempool/reader.ts";
import type { BlockId, News, SeenTx, Source } from "../sources/source.ts";
import type { Move, Watcher } from "../watcher.ts";
import { bitcoinProtocol } from "./bitcoin-protocol.ts";
import { BlockFollower } from "./block-follower.ts";
import type { BlockReader } from "./block-reader.ts";
import { BlockTree } from "./blocks.ts";
import type { Cursor } from "./cursor.ts";
import { downtimeCheck } from "./downtime-check.ts";
import type { Feed } from "./feed.ts";
import { type FollowingBitcoin, report } from "./following.ts";
import { limitRecorder, sharedLimits } from "./limits.ts";
import { lookBackLoops } from "./lookback.ts";
import { SourcePool } from "./pool.ts";
import type { ChainStatus } from "./status.ts";
import { watchListFor } from "./watch-list.ts";

/** After trailing for this long, a source's mempool and branch are ignored. */
const STALE_AFTER: Millis = 10 * MINUTE;

export interface FollowerParts extends Runtime {
  network: Network;
  store: Store;
  sources: Source[];
  watcher: Watcher<SeenTx>;
}

/** Follows a Bitcoin network: its blocks, its mempools, and the past of new watches. */
export class Follower extends BlockFollower<SeenTx> {
  readonly #following: FollowingBitcoin;
  readonly #mempools: MempoolReader[];
  /** One for each feed of the pool, in its order. */
  readonly #checks: Loop[];

  static async open(parts: FollowerParts): Promise<Follower> {
    const { store, network, sources } = parts;
    const tree = new BlockTree(store.db, network.name);
    const following = { ...parts, tree, pool: new SourcePool(bitcoinProtocol(network), sources) };
    return new Follower(following, await tree.tip());
  }

  private constructor(following: FollowingBitcoin, tip: Cursor["tip"]) {
    super(following, tip);
    this.#following = following;
    this.#mempools = following.pool.feeds.map(
      (feed) =>
        new MempoolReader(following, feed, this.cursor, () =>
          this.#mempools.some((other) => other.feed !== feed && other.announces),
        ),
    );
    this.#checks = following.pool.feeds.map((feed) => downtimeCheck(following, feed, this.cursor));
  }

  override async run(): Promise<void> {
    const loops = [
      ...this.#mempools.flatMap((reader) => reader.loops),
      ...lookBackLoops(this.#following, this.#mempools),
      ...this.#checks,
      limitRecorder(this.#following),
    ];
    const listeners = this.#mempools.map((mempool, index) => {
      const blocks = (this.readers[index] as BlockReader).loop;
      const news: News = {
        block: blocks.wake,
        entered: (txids) => mempool.entered(txids),
        left: (txids) => mempool.left(txids),
        interrupted() {
          blocks.wake();
          mempool.markIncomplete();
        },
      };
      const { feed } = mempool;
      return feed.source.listen?.(news, watchListFor(this.#following, feed, this.cursor));
    });
    await Promise.all([super.run(), ...loops.map((loop) => loop.run()), ...listeners]);
  }

  override async status(): Promise<ChainStatus> {
    const status = await super.status();
    const hearsOfMempool = this.#following.pool.feeds.some(
      ({ source }) => source.listMempool ?? source.recentTxids ?? source.listen,
    );
    const limits = sharedLimits(this.#following).map(({ text, isProblem = false }) => ({
      text,
      isProblem,
    }));
    return {
      ...status,
      ...(!hearsOfMempool && { blocksOnly: true }),
      ...(limits.length > 0 && { limits }),
    };
  }

  /** The sources that work, and have every block that we have. */
  get upToDate(): Source[] {
    return this.#following.pool.feeds
      .filter(({ claim, view, chainError }) => {
        if (!claim || !view || chainError || claim.syncingTo !== undefined) return false;
        return claim.height >= (this.height ?? 0);
      })
      .map(({ source }) => source);
  }

  /** Shows the watcher a block from before the first that we have. */
  async scanOldBlock(block: BlockId): Promise<void> {
    const whole = await this.fetchBlock(block);
    await report(this.#following, whole.transactions, {
      block,
      minedAt: whole.minedAt,
      past: true,
    });
  }

  /** Shows the watcher every whole mempool transaction again, where those can be had. */
  rereadMempools(): void {
    for (const mempool of this.#mempools) mempool.reread();
  }

  /** The latest height at which some source had one of these in its mempool, if any has now. */
  inMempoolAt(txids: Hash[]): number | undefined {
    const heights = this.#mempools
      .filter(({ feed, isUsable }) => isUsable && this.#isCurrent(feed))
      .flatMap((mempool) =>
        txids
          .flatMap((txid) => mempool.heightOf(txid) ?? [])
          .filter((height) => !(mempool.feed.mempoolError && this.#isOld(height))),
      );
    return heights.length > 0 ? Math.max(...heights) : undefined;
  }

  /** Blocks off the best chain that some source still holds to be on it. */
  async rivalBlocks(): Promise<Set<Hash>> {
    const { pool, tree } = this.#following;
    const rivals = new Set<Hash>();
    await this.cursor.settled();
    for (const feed of pool.feeds) {
      if (!feed.view || !this.#isCurrent(feed)) continue;
      for (const block of await tree.branchTo(feed.view.tip.hash)) rivals.add(block.hash);
    }
    return rivals;
  }

  /** This moment, for `hasSeenBlocksSince` and `hasSeenAllSince`. */
  mark(): number {
    return this.#following.pool.tick();
  }

  /** Asks every source for its tip now, and returns a mark. */
  lookNow(): number {
    for (const reader of this.readers) reader.loop.wake();
    return this.mark();
  }

  /** Whether every working source has shown all the blocks that it had at `mark`. */
  hasSeenBlocksSince(mark: number): boolean {
    // A source that is far behind has no new blocks to add, and would keep us waiting.
    const working = this.#following.pool.feeds.filter(
      (feed) => !feed.chainError && !feed.isSyncing && !this.#isOld(feed.view?.tip.height),
    );
    return working.length > 0 && working.every((feed) => feed.caughtUpFrom > mark);
  }

  /**
   * Whether a txid that has been in no mirror since `mark` is really gone: every working source has
   * shown its blocks since, and its whole mempool. Lists that are still needed are asked for.
   */
  hasSeenAllSince(mark: number): boolean {
    if (!this.seesMempools || !this.hasSeenBlocksSince(mark)) return false;
    const owing = this.#workingMempools.filter(({ listedFrom = 0 }) => listedFrom < mark);
    for (const mempool of owing) mempool.wantList(mark);
    return owing.length === 0;
  }

  /** Whether there is a mempool that can be read, and every such one has been. */
  get seesMempools(): boolean {
    const working = this.#workingMempools;
    return working.length > 0 && working.every(({ listedFrom }) => listedFrom !== undefined);
  }

  get #workingMempools(): MempoolReader[] {
    return this.#mempools.filter(
      ({ feed }) => feed.source.listMempool && feed.claim && !feed.isSyncing && !feed.mempoolError,
    );
  }

  #isOld(height: number | undefined): boolean {
    return (this.height ?? 0) - (height ?? 0) >= this.#following.pool.protocol.staleBlocks;
  }

  #isCurrent(feed: Feed): boolean {
    const { behindSince } = feed;
    return (
      behindSince === undefined || steadyNow(this.#following.clock) - behindSince < STALE_AFTER
    );
  }

  protected override moved(move: Move): void {
    super.moved(move);
    for (const mempool of this.#mempools) {
      // A node does not announce what a reorg puts back into its mempool.
      if (move.rewound) mempool.markIncomplete();
      // A fresh list shows which pending spends are left after this block. Skip it during a
      // catch-up.
      if (mempool.feed.claim?.hash === this.cursor.tip?.hash) mempool.poll.wake();
    }
  }

  protected override looked(feed: Feed): void {
    const index = this.#mempools.findIndex((one) => one.feed === feed);
    const mempool = this.#mempools[index];
    if (!mempool?.isUsable && !feed.mempoolError) mempool?.poll.wake();
    if (this.height !== undefined && (feed.claim?.height ?? 0) > this.height)
      this.#checks[index]?.wake();
    super.looked(feed);
  }
}
