import type { Header } from "../../../lib/bitcoin/block.ts";
import type { Hash } from "../../../lib/bitcoin/bytes.ts";
import type { Urgency } from "../../net/scheduler.ts";
import type { BlockId, BlockSource } from "../sources/source.ts";
import { Feed } from "./feed.ts";
import type { Protocol, WholeBlock } from "./protocol.ts";

/** A network's sources, each standing in for the others. */
export class SourcePool<S extends BlockSource, T> {
  readonly feeds: Feed<S>[];
  readonly protocol: Protocol<S, T>;
  /** Blocks that one feed is fetching, so that the others need not. */
  readonly underway = new Map<Hash, Promise<unknown>>();
  #ticks = 0;

  constructor(protocol: Protocol<S, T>, sources: S[]) {
    this.protocol = protocol;
    this.feeds = sources.map((source) => new Feed(source, protocol));
  }

  /** A counter that orders polls. A clock would not do, as it can tie or step back. */
  tick(): number {
    return ++this.#ticks;
  }

  /** The height that every working source has reached, which during a catch-up is past the cursor. */
  get reportedHeight(): number {
    const heights = this.feeds.flatMap(({ claim, chainError }) =>
      claim && !chainError ? [claim.height] : [],
    );
    return heights.length > 0 ? Math.min(...heights) : 0;
  }

  block(block: BlockId, urgency: Urgency, first: Feed<S>): Promise<WholeBlock<T> | undefined> {
    return this.anyOf(first, (source) => this.blockFrom(source, block, urgency));
  }

  /**
   * A block is scanned once for all sources. So where any has whole blocks, a filtered one does not
   * count, or its server could hide a spend that the others have.
   */
  async blockFrom(source: S, block: BlockId, urgency: Urgency): Promise<WholeBlock<T> | undefined> {
    const { protocol } = this;
    const hasWhole = this.feeds.some((feed) => !protocol.filters?.(feed.source));
    if (hasWhole && protocol.filters?.(source)) return undefined;
    return protocol.block(source, block, urgency);
  }

  header(hash: Hash, first: Feed<S>): Promise<Header | undefined> {
    return this.anyOf(first, (source) => this.protocol.header(source, hash));
  }

  /**
   * The answer of `first`, or else of any other source that is working. Without one, the failure
   * of `first` is thrown, never read as "none".
   */
  async anyOf<Answer>(
    first: Feed<S>,
    fetch: (source: S) => Promise<Answer | undefined>,
  ): Promise<Answer | undefined> {
    const others = this.feeds.filter((feed) => feed !== first && feed.claim && !feed.chainError);
    let failure: unknown;
    for (const feed of [first, ...others]) {
      try {
        const answer = await fetch(feed.source);
        if (answer) return answer;
      } catch (error) {
        if (feed === first) failure = error;
      }
    }
    if (failure) throw failure;
    return undefined;
  }
}
