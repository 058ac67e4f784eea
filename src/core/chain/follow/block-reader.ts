import type { Hash } from "../../../lib/bitcoin/bytes.ts";
import {
  backoff,
  MINUTE,
  type Millis,
  SECOND,
  sleep,
  steadyNow,
  waitAtMost,
} from "../../../lib/clock.ts";
import { reasonOf } from "../../../lib/errors.ts";
import type { Urgency } from "../../net/scheduler.ts";
import { Loop } from "../../scheduler/loop.ts";
import { isDatabaseError } from "../../store/store.ts";
import type { BlockId, Tip } from "../sources/source.ts";
import type { Block } from "./blocks.ts";
import type { Cursor, FetchedBlock } from "./cursor.ts";
import type { Feed } from "./feed.ts";
import { type Following, report } from "./following.ts";
import { Bookmark, findStart, type Start } from "./fork.ts";

/**
 * Up to so many unread blocks are simply read in order, ahead of all other work. A public server's
 * saved-up budget covers them, and any shortcut would cost about as many requests.
 */
export const LONG_CATCH_UP = 24;

/** In a longer catch-up, so many of the newest blocks are also scanned out of turn. */
export const NEWEST_BLOCKS = 6;

/** After so many failures a block is left as a gap, so that it cannot hold up those after it. */
const TRIES_PER_BLOCK = 5;

/** How long to leave a block to the source that began fetching it first, at the least. */
const HEAD_START: Millis = SECOND;

class WrongParent extends Error {}

/** Reads one source's chain, in order, from the last block that it shares with ours. */
export class BlockReader {
  readonly loop: Loop;
  readonly #following: Following;
  readonly #feed: Feed;
  readonly #cursor: Cursor;
  readonly #onPoll: () => void;
  readonly #bookmark: Bookmark;
  /** The next blocks' hashes by height, from one request. "off" lasts until the tip is reached. */
  #ahead: Map<number, Hash> | "off" = new Map();
  #newestScanned: Tip | undefined;
  #firstAnswerAt: Millis | undefined;
  #failedFetch = { hash: "", tries: 0 };
  /** The height of the last block that every source said it does not have. */
  #lacked: number | undefined;
  #progressLoggedAt: Millis | undefined;

  constructor(following: Following, feed: Feed, cursor: Cursor, onPoll: () => void) {
    this.#following = following;
    this.#feed = feed;
    this.#cursor = cursor;
    this.#onPoll = onPoll;
    this.#bookmark = new Bookmark(following, feed.source.name);
    this.loop = new Loop(following, {
      purpose: `read ${following.network.name} blocks from ${feed.source.name}`,
      period: () => feed.source.tipPeriod,
      step: () => this.#poll(),
      failed(error) {
        // This reaches the public health page, and the database's own words may name its user.
        feed.chainError = isDatabaseError(error) ? "its blocks cannot be stored" : reasonOf(error);
        feed.errors++;
        onPoll();
      },
    });
  }

  async #poll(): Promise<"again" | undefined> {
    const { pool, tree, clock } = this.#following;
    const feed = this.#feed;
    await this.#bookmark.load();
    const tick = pool.tick();
    const before = feed.claim;
    const tip = await feed.refresh();
    if (tip.hash !== before?.hash) {
      const age = clock.now() - ((await tree.find(tip.hash))?.addedAt ?? clock.now());
      feed.tipSince = steadyNow(clock) - Math.max(age, 0);
    }
    if (!before || tip.height - before.height >= NEWEST_BLOCKS) this.#onPoll();
    if (this.#shouldLetOthersBegin(tip)) return;
    const history = await this.#isHistory(tip);
    if (!history && tip.hash !== this.#bookmark.block?.hash) feed.unreadSince ??= steadyNow(clock);
    const done = history || (await this.#readTowards(tip));
    if (done && feed.unreadSince !== undefined) {
      feed.latency = steadyNow(clock) - feed.unreadSince;
      feed.unreadSince = undefined;
    }
    feed.chainError = undefined;
    feed.lastGoodLookAt = steadyNow(clock);
    if (done) feed.caughtUpFrom = tick;
    this.#onPoll();
    return done ? undefined : "again";
  }

  /** A new tower begins at the highest tip. Beginning at a frozen one would mean weeks of blocks. */
  #shouldLetOthersBegin(tip: Tip): boolean {
    const { pool, clock } = this.#following;
    if (this.#cursor.tip) return false;
    this.#firstAnswerAt ??= steadyNow(clock);
    const waited = steadyNow(clock) - this.#firstAnswerAt;
    return pool.feeds.some(({ claim, chainError }) => {
      if (chainError || claim?.syncingTo !== undefined) return false;
      return claim
        ? claim.height > tip.height + NEWEST_BLOCKS && waited < MINUTE
        : waited < 3 * SECOND;
    });
  }

  /** A syncing node has nothing for us until it reaches the blocks that we follow. */
  async #isHistory(tip: Tip): Promise<boolean> {
    if (tip.syncingTo === undefined) return false;
    const { tree } = this.#following;
    const floor = (await tree.floor())?.height ?? (await tree.resumeHeight());
    return floor === undefined || tip.height < floor;
  }

  /** Works for about two polling periods. Returns whether it got to `tip`. */
  async #readTowards(tip: Tip): Promise<boolean> {
    const [reached, cursor] = [this.#bookmark.block, this.#cursor.tip];
    if (tip.hash === reached?.hash && tip.hash === this.#feed.view?.tip.hash) return true;
    // A source that was at our tip has nearly always built on it. The next block shows if not.
    if (cursor && tip.height > cursor.height && reached?.hash === cursor.hash) {
      try {
        return await this.#readFrom({ height: cursor.height + 1, parent: cursor }, tip);
      } catch (error) {
        if (!(error instanceof WrongParent)) throw error;
      }
    }
    if (this.#ahead !== "off") this.#ahead.clear();
    return this.#readFrom(await findStart(this.#following, this.#feed, tip, reached), tip);
  }

  async #readFrom(start: Start, tip: Tip): Promise<boolean> {
    const { clock } = this.#following;
    if (tip.height - start.height >= LONG_CATCH_UP) await this.#scanNewest(tip);
    const deadline = steadyNow(clock) + 2 * this.#feed.source.tipPeriod;
    let next = start;
    while (next.height <= tip.height) {
      const block = await this.#read(next, tip);
      if (!block) return false;
      await this.#bookmark.moveTo(block);
      next = { height: block.height + 1, parent: block };
      this.#logProgress(block, tip);
      if (next.height <= tip.height && steadyNow(clock) >= deadline) return false;
    }
    this.#ahead = new Map();
    await this.#bookmark.moveTo(next.parent);
    if (next.parent) await this.#cursor.reachedTip(this.#feed, next.parent);
    return true;
  }

  async #hashAt(height: number, tip: Tip, urgency: Urgency): Promise<Hash | undefined> {
    const { source } = this.#feed;
    if (height === tip.height) return tip.hash;
    const isWorthAPage = source.isLimited && tip.height - height > 1;
    if (isWorthAPage && this.#ahead !== "off" && !this.#ahead.has(height)) {
      const hashes = (await source.hashesFrom?.(height, tip.height, urgency)) ?? [];
      this.#ahead =
        hashes.length > 0 ? new Map(hashes.map((hash, n) => [height + n, hash])) : "off";
    }
    const hash = this.#ahead === "off" ? undefined : this.#ahead.get(height);
    return hash ?? source.hashAt(height, urgency);
  }

  async #read({ height, parent, first = false }: Start, tip: Tip): Promise<Block | undefined> {
    const { pool, tree, clock } = this.#following;
    const urgency = tip.height - height < LONG_CATCH_UP ? "block" : "catchUp";
    const hash = await this.#hashAt(height, tip, urgency);
    if (!hash) throw new Error(`it has no block at height ${height}, below its own tip`);
    let known = await tree.find(hash);
    const elsewhere = pool.underway.get(hash);
    if (elsewhere && !known?.active) {
      await waitAtMost(clock, Math.max(this.#feed.source.tipPeriod / 2, HEAD_START), elsewhere);
      known = await tree.find(hash);
    }
    if (known?.active && known.height === height) return known;

    const work = this.#fetch({ hash, height }, urgency).then((fetched) => {
      if (parent && fetched.header.previous !== parent.hash) {
        this.#ahead = "off";
        throw new WrongParent(`its block ${height} does not follow its block ${height - 1}`);
      }
      return this.#cursor.add(this.#feed, { ...fetched, height, first });
    });
    pool.underway.set(hash, work);
    return work.finally(() => pool.underway.delete(hash));
  }

  async #fetch(
    { hash, height }: BlockId,
    urgency: Urgency,
  ): Promise<Omit<FetchedBlock, "height" | "first">> {
    const { pool, clock, signal } = this.#following;
    if (this.#failedFetch.hash !== hash) this.#failedFetch = { hash, tries: 0 };
    // A pruned node lacks thousands of old blocks in a row, and trying each again would take hours.
    const pruned = urgency === "catchUp" && this.#lacked === height - 1;
    for (;;) {
      try {
        const block = await pool.block({ hash, height }, urgency, this.#feed);
        if (block) return block;
      } catch (error) {
        if (signal.aborted || ++this.#failedFetch.tries < TRIES_PER_BLOCK) throw error;
        break;
      }
      // A server that has just named a block may be a moment short of having it.
      if (pruned || ++this.#failedFetch.tries >= TRIES_PER_BLOCK) {
        this.#lacked = height;
        break;
      }
      await sleep(clock, backoff(this.#failedFetch.tries, SECOND / 2, 5 * SECOND), signal);
    }
    const header = await pool.header(hash, this.#feed);
    if (!header) throw new Error(`it names a block at height ${height} that it cannot show`);
    return { header, transactions: undefined };
  }

  /** Scans the newest blocks now: a theft in one of them must not wait for a long catch-up. */
  async #scanNewest(tip: Tip): Promise<void> {
    const { pool, log } = this.#following;
    if (tip.hash === this.#newestScanned?.hash) return;
    const firstNew = (this.#newestScanned?.height ?? 0) + 1;
    const lowest = Math.max(firstNew, tip.height - NEWEST_BLOCKS + 1);
    let { hash, height } = tip;
    try {
      const tipHeight = pool.reportedHeight;
      do {
        const block = await pool.block({ hash, height }, "block", this.#feed);
        if (!block) break;
        const seenIn = { block: { hash, height }, minedAt: block.minedAt, tipHeight };
        await report(this.#following, block.transactions, seenIn);
        hash = block.header.previous;
      } while (--height >= lowest);
    } catch (error) {
      log.debug(`Block ${height} has to wait for its turn: ${reasonOf(error)}.`);
    }
    if (height >= firstNew) this.#feed.skippedTo = height;
    this.#newestScanned = tip;
  }

  #logProgress(block: Block, tip: Tip): void {
    const { clock, log, network } = this.#following;
    const left = tip.height - block.height;
    const loggedAt = this.#progressLoggedAt;
    if (left === 0) {
      const level = loggedAt === undefined ? "debug" : "info";
      log[level](`Caught up with ${network.name} at block ${block.height}.`);
      this.#progressLoggedAt = undefined;
    } else if (
      loggedAt === undefined ? left >= NEWEST_BLOCKS : steadyNow(clock) - loggedAt > 5 * SECOND
    ) {
      log.info(
        `Catching up with ${network.name}: block ${block.height} of ${tip.height}, ${left} to go.`,
      );
      this.#progressLoggedAt = steadyNow(clock);
    }
  }
}
