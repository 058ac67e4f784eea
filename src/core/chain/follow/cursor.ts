import type { Header } from "../../../lib/bitcoin/block.ts";
import { checkDifficulty, workOf } from "../../../lib/bitcoin/work.ts";
import type { Millis } from "../../../lib/clock.ts";
import type { Tx } from "../../store/store.ts";
import type { Move } from "../watcher.ts";
import { type Block, BlockTree } from "./blocks.ts";
import { type ChainView, chooseTip, nextView, outweighs } from "./choice.ts";
import type { Feed } from "./feed.ts";
import type { Following } from "./following.ts";

/** A block to add. Without `transactions`, it becomes a gap. */
export interface FetchedBlock {
  header: Header;
  height: number;
  transactions: unknown[] | undefined;
  minedAt?: Millis;
  /** Set when it is the first block ever, so that two sources cannot each start the tree. */
  first: boolean;
}

/**
 * The only writer of the best chain. A block and its effects are stored in one database
 * transaction.
 */
export class Cursor {
  /** The tip as last committed. */
  tip: Block | undefined;
  readonly #following: Following;
  readonly #onMove: (move: Move) => void;
  #queue: Promise<unknown> = Promise.resolve();

  constructor(following: Following, tip: Block | undefined, onMove: (move: Move) => void) {
    this.#following = following;
    this.tip = tip;
    this.#onMove = onMove;
    // Each source is assumed to agree with the cursor at first, so the first to answer cannot force
    // a reorg.
    for (const feed of following.pool.feeds) feed.view = tip && { tip };
  }

  /** Stores a block that `feed` showed. Returns undefined when another feed began the tree. */
  async add(feed: Feed, fetched: FetchedBlock): Promise<Block | undefined> {
    const { watcher, clock, network, pool } = this.#following;
    const { header, height, transactions, minedAt } = fetched;
    const seenIn = {
      block: { hash: header.hash, height },
      minedAt,
      tipHeight: pool.reportedHeight,
    };
    const inspection = transactions && (await watcher.inspect(transactions, seenIn));
    return this.#change(feed, async (tx, tree) => {
      const known = await tree.find(header.hash);
      if (!known?.active && fetched.first && (await tree.tip())) return undefined;
      const block = known?.active ? known : await this.#place(tree, header, height);
      if (!known?.active) await tree.add(block, inspection !== undefined, clock.now());
      else if (inspection) await tree.markScanned(block.hash);
      // While a source's new branch is only partly read, its old tip has more work and remains its
      // view.
      const rises = !feed.view || outweighs(network, block, feed.view.tip);
      const outcome = await this.#choose(tx, tree, feed, rises && block);
      await inspection?.record?.(tx);
      return { ...outcome, block };
    });
  }

  /** Notes that `feed` has no block beyond `block`. */
  async reachedTip(feed: Feed, block: Block): Promise<void> {
    if (feed.view?.tip.hash === block.hash) return;
    await this.#change(feed, async (tx, tree) => ({
      ...(await this.#choose(tx, tree, feed, block)),
      block,
    }));
  }

  /** Resolves once memory has caught up with every change that a reader can have seen so far. */
  async settled(): Promise<void> {
    await this.#queue;
  }

  /** One change at a time, and memory follows only what was committed. */
  #change(
    feed: Feed,
    work: (tx: Tx, tree: BlockTree) => Promise<(Choice & { block: Block }) | undefined>,
  ): Promise<Block | undefined> {
    const { store, network, log } = this.#following;
    const change = this.#queue.then(async () => {
      const done = await store.write((tx) => work(tx, new BlockTree(tx.db, network.name)));
      if (!done) return undefined;
      feed.view = done.view;
      this.tip = done.tip;
      if (done.move?.rewound) {
        const { from, to } = done.move.rewound;
        log.warn(`The ${network.name} chain reorganised: blocks ${to + 1} to ${from} are gone.`);
      }
      if (done.move) this.#onMove(done.move);
      return done.block;
    });
    this.#queue = Promise.allSettled([change]);
    return change;
  }

  async #choose(tx: Tx, tree: BlockTree, feed: Feed, shown: Block | false): Promise<Choice> {
    const { pool, watcher, network } = this.#following;
    const view = shown ? nextView(network, feed.view, shown) : feed.view;
    const views: ChainView[] = [];
    for (const other of pool.feeds) {
      const theirs = other === feed ? view : other.view;
      const tip = theirs && (await tree.find(theirs.tip.hash));
      if (tip) views.push({ ...theirs, tip });
    }
    const cursor = await tree.tip();
    const next = chooseTip(network, cursor, views);
    if (!next) return { view, tip: cursor };
    const move = await tree.activate(next.hash);
    await watcher.moved(tx, move);
    return { view, tip: next, move };
  }

  /** Gives a header its height and its work. */
  async #place(tree: BlockTree, header: Header, height: number): Promise<Block> {
    const { network } = this.#following;
    const work = workOf(network, header.bits);
    const parent = await tree.find(header.previous);
    if (parent?.height !== height - 1) return { ...header, height, origin: header.hash, work };
    checkDifficulty(network, header.bits, parent);
    return { ...header, height, origin: parent.origin, work: parent.work + work };
  }
}

interface Choice {
  view: ChainView<Block> | undefined;
  tip: Block | undefined;
  move?: Move;
}
