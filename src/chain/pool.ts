import { setImmediate } from "node:timers/promises";
import { reasonOf } from "../base/errors.ts";
import { type Header, parseHeader, type ScannedBlock, scanBlock } from "../bitcoin/block.ts";
import { type Hash, MalformedError } from "../bitcoin/bytes.ts";
import type { Network } from "../bitcoin/networks.ts";
import { parseTransaction, type ScannedTx } from "../bitcoin/transaction.ts";
import { checkProofOfWork } from "../bitcoin/work.ts";
import type { Urgency } from "../net/budget.ts";
import { Feed } from "./feed.ts";
import type { Source } from "./source.ts";

/** A network's sources. What it returns has been checked against the hash that was asked for. */
export class Pool {
  readonly feeds: Feed[];
  /** Blocks that one feed is fetching, so that the others need not. */
  readonly underway = new Map<Hash, Promise<unknown>>();
  readonly #network: Network;
  #ticks = 0;

  constructor(network: Network, sources: Source[]) {
    this.#network = network;
    this.feeds = sources.map((source) => new Feed(source, network));
  }

  /** A counter that orders looks, where a clock could tie or step back. */
  tick(): number {
    return ++this.#ticks;
  }

  /** The height that every working source has reached, which during a catch-up is past the cursor. */
  get claimedHeight(): number {
    const heights = this.feeds.flatMap(({ claim, chainError }) =>
      claim && !chainError ? [claim.height] : [],
    );
    return heights.length > 0 ? Math.min(...heights) : 0;
  }

  /** The block from `first`, or else from any other source that is working. */
  block(hash: Hash, urgency: Urgency, first: Feed): Promise<ScannedBlock | undefined> {
    return this.#anyOf(first, (source) => this.blockFrom(source, hash, urgency));
  }

  async blockFrom(source: Source, hash: Hash, urgency: Urgency): Promise<ScannedBlock | undefined> {
    const bytes = await source.block(hash, urgency);
    if (!bytes) return undefined;
    const block = checked(`block ${hash}`, () => {
      this.#checkHeader(parseHeader(bytes), hash);
      return scanBlock(bytes);
    });
    // Scanning a full block is one long step, and what follows is another. Others go in between.
    await setImmediate();
    return block;
  }

  header(hash: Hash, first: Feed): Promise<Header | undefined> {
    return this.#anyOf(first, async (source) => {
      const bytes = await source.header(hash);
      return bytes && checked(`header ${hash}`, () => this.#checkHeader(parseHeader(bytes), hash));
    });
  }

  transaction(txid: Hash, first: Feed): Promise<ScannedTx | undefined> {
    return this.#anyOf(first, async (source) => {
      const bytes = await source.transaction(txid);
      if (!bytes) return undefined;
      return checked(`transaction ${txid}`, () => {
        const transaction = parseTransaction(bytes);
        if (transaction.txid !== txid) throw new MalformedError("it is a different transaction");
        return transaction;
      });
    });
  }

  #checkHeader(header: Header, hash: Hash): Header {
    if (header.hash !== hash) throw new MalformedError("it is a different block");
    checkProofOfWork(this.#network, header);
    return header;
  }

  /** The first answer. Without one, the failure of `first` is thrown, never read as "none". */
  async #anyOf<T>(
    first: Feed,
    fetch: (source: Source) => Promise<T | undefined>,
  ): Promise<T | undefined> {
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

function checked<T>(what: string, check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw new MalformedError(`it sent a bad ${what} (${reasonOf(error)})`);
  }
}
