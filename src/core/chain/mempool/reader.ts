import type { Hash } from "../../../lib/bitcoin/bytes.ts";
import { MINUTE, type Millis, SECOND } from "../../../lib/clock.ts";
import { reasonOf } from "../../../lib/errors.ts";
import { Loop } from "../../scheduler/loop.ts";
import type { Cursor } from "../follow/cursor.ts";
import type { Feed } from "../follow/feed.ts";
import type { FollowingBitcoin } from "../follow/following.ts";
import type { Source } from "../sources/source.ts";
import { ListPace } from "./list-pace.ts";
import { MempoolMirror, packTxids, TXID_SIZE } from "./mirror.ts";
import { MempoolProbe } from "./probe.ts";
import { MempoolReporter } from "./reporter.ts";

/** Esplora shows this many recent transactions. When all are new, there may have been more. */
const RECENT_SIZE = 10;

/** At five transactions a second, ten arrive within this time about twice an hour. */
const RECENT_PERIOD: Millis = SECOND / 2;

/** More than so many new transactions in one list are a backlog, too long to read one by one. */
const BACKLOG = 2000;

/** A list may be ahead of the announcements, but not by this many transactions. */
const UNANNOUNCED = 200;

/** Where no list confirms it, an announcement is believed for so many blocks. */
const BELIEVED_FOR = 3;

/**
 * Mirrors one source's mempool, and has whatever is new in it reported.
 *
 * What enters is heard from announcements, or from the server's latest transactions. The whole list
 * shows what those missed and what has left, but it is large, so it is fetched only as `ListPace` allows.
 *
 * A txid joins the mirror before the watcher looks it up, and a new watch is checked against the
 * mirror after it is stored. However the two race, one of them finds the other.
 */
export class MempoolReader {
  readonly feed: Feed<Source>;
  readonly reporter: MempoolReporter;
  readonly poll: Loop;
  readonly loops: Loop[];
  /** The pool's tick when the last complete list was requested. */
  listedFrom: number | undefined;
  readonly #following: FollowingBitcoin;
  readonly #cursor: Cursor;
  readonly #othersAnnounce: () => boolean;
  readonly #mirror = new MempoolMirror();
  readonly #pace: ListPace;
  readonly #probe: MempoolProbe;
  #listNumber = 1;
  /** The list that is on its way. */
  #listing: { tick: number; height: number } | undefined;
  /**
   * Whether the mirror may lack transactions, and whether the watched coins have been probed since.
   */
  #holes: "none" | "new" | "probed" = "none";
  #listIsWanted = false;
  #announcementsFail = false;
  /** The server's last answer about its latest transactions. */
  #recent: Set<Hash> | "unsupported" = new Set();

  /** `othersAnnounce` says whether another source tells of every transaction as it comes. */
  constructor(
    following: FollowingBitcoin,
    feed: Feed<Source>,
    cursor: Cursor,
    othersAnnounce: () => boolean,
  ) {
    const { source } = feed;
    this.#following = following;
    this.feed = feed;
    this.#cursor = cursor;
    this.#othersAnnounce = othersAnnounce;
    this.#pace = new ListPace(following.clock, source);
    this.reporter = new MempoolReporter(following, feed, cursor, this);
    this.#probe = new MempoolProbe(following, feed, {
      found: (txids) => this.#found(txids),
      readAll: () => this.reread(),
      list: () => this.wantList(),
    });
    const where = `the ${following.network.name} mempool at ${source.name}`;
    this.poll = new Loop(following, {
      purpose: `read ${where}`,
      period: () => {
        if (!feed.claim) return SECOND;
        return this.#needsList ? source.tipPeriod : source.mempoolPeriod;
      },
      step: () => this.#listIfDue(),
      failed(error) {
        feed.errors++;
        feed.mempoolError = `its mempool cannot be read: ${reasonOf(error)}`;
      },
    });
    const recent = new Loop(following, {
      purpose: `read the latest in ${where}`,
      period: () => {
        if (this.#recent === "unsupported") return 10 * MINUTE;
        return source.isLimited || this.#isListCheap ? source.mempoolPeriod : RECENT_PERIOD;
      },
      step: () => this.#readRecent(),
      failed: () => this.markIncomplete(),
    });
    const tasks = [...this.reporter.loops, this.#probe.loop];
    if (source.recentTxids) tasks.push(recent);
    feed.tasks.push(...tasks);
    this.loops = [this.poll, ...tasks];
  }

  /** Whether the source tells of every transaction as it comes, as far as its lists can show. */
  get announces(): boolean {
    const { source, mempoolError, chainError } = this.feed;
    const isChecked =
      source.listMempool !== undefined && !source.provenBlock && !this.#announcementsFail;
    return source.isPushing && isChecked && !mempoolError && !chainError;
  }

  /** Whether the mirror can be asked what is in the mempool. */
  get isUsable(): boolean {
    return this.listedFrom !== undefined || !this.feed.source.listMempool;
  }

  /** Whether the mempool is too large to read one by one. */
  get isBusy(): boolean {
    return this.#mirror.size > BACKLOG;
  }

  has(txid: Hash): boolean {
    return this.#mirror.heightOf(txid) !== undefined;
  }

  /** The height at which a txid was last known to be there. If that is past, a list is fetched. */
  heightOf(txid: Hash): number | undefined {
    const height = this.#mirror.heightOf(txid);
    const isPast = (then = -1): boolean => then < this.#height;
    if (height !== undefined && isPast(height) && isPast(this.#listing?.height)) this.wantList();
    return height;
  }

  entered(txids: Hash[]): void {
    if (txids.length === 0 || (!this.feed.claim && this.feed.source.listMempool)) return;
    const fresh = this.#admit(txids);
    this.reporter.report(packTxids(txids));
    // A node announces its own transactions again and again, until a peer asks for them.
    this.reporter.read(fresh);
    this.reporter.readIfMissed(txids);
  }

  left(txids: Hash[]): void {
    for (const txid of txids) this.#mirror.remove(txid);
  }

  /** Notes that a transaction may have entered the mempool unannounced. */
  markIncomplete(): void {
    this.#holes = "new";
    this.poll.wake();
  }

  /** Requests a list, to learn what has left the mempool. One that began after `mark` will do. */
  wantList(mark = Number.POSITIVE_INFINITY): void {
    if (this.#listing && this.#listing.tick > mark) return;
    if (!this.#listIsWanted) this.poll.wake();
    this.#listIsWanted = true;
  }

  /** Reads every whole transaction again, for watches that were added since. */
  reread(): void {
    if (this.feed.source.mempoolTransactions) this.reporter.readAgain(this.#mirror.all());
  }

  /** Finds the spends of coins that were added since: by reading, or if that is much, by asking. */
  findSpends(): void {
    if (this.isBusy && this.feed.source.probe) this.#probe.start({ inPlaceOfReading: true });
    else this.reread();
  }

  get #height(): number {
    return Math.max(this.#cursor.tip?.height ?? 0, this.#following.pool.reportedHeight);
  }

  get #isListCheap(): boolean {
    const { listMempool, mempoolPeriod } = this.feed.source;
    return listMempool !== undefined && this.#pace.routinePeriod <= mempoolPeriod;
  }

  /** A public server's list is not needed while another source announces the same transactions. */
  get #isSpared(): boolean {
    return !this.feed.source.unmetered && !this.feed.source.isPushing && this.#othersAnnounce();
  }

  get #needsList(): boolean {
    return this.#listIsWanted || (this.#holes !== "none" && !this.#isSpared);
  }

  async #listIfDue(): Promise<undefined> {
    const { source, claim, mempoolError } = this.feed;
    if (!claim) return;
    if (!source.listMempool) return this.#doWithoutList();
    const hearsNothing = !source.isPushing && !source.recentTxids;
    if (hearsNothing || this.#announcementsFail) this.#holes = "new";
    const due =
      mempoolError !== undefined ||
      this.#isListCheap ||
      this.#pace.isRoutineDue ||
      (this.#recent === "unsupported" && !source.isPushing && !this.#isSpared) ||
      (this.#needsList && this.#pace.canAffordNeeded);
    if (due) return this.#list();
    return this.#probeHoles();
  }

  #probeHoles(): undefined {
    if (this.#holes !== "new") return;
    this.#holes = "probed";
    this.#probe.start();
  }

  /** Each block stands in for a list, so that what was announced long ago is forgotten. */
  #doWithoutList(): undefined {
    this.#listIsWanted = false;
    if (this.#height > this.#listNumber) {
      this.#listNumber = this.#height;
      this.#mirror.keepFrom(Math.max(this.#height - BELIEVED_FOR, 1));
      this.reporter.forgetGone();
    }
    return this.#probeHoles();
  }

  async #list(): Promise<undefined> {
    const { pool, watcher } = this.#following;
    const { source } = this.feed;
    const [tick, wasAnnounced] = [pool.tick(), source.isPushing && this.#holes === "none"];
    // What is announced from here on carries this number too, and so outlives a list that lacks it.
    const stamp = { list: ++this.#listNumber, height: this.#height };
    this.#listing = { tick, height: stamp.height };
    this.#holes = "none";
    this.#listIsWanted = false;
    // A node gives transactions in batches, so only the backlog at start is too much for it.
    const inBatches = source.mempoolTransactions !== undefined && this.listedFrom !== undefined;
    let toRead: Buffer[] | undefined = [];
    let count = 0;
    try {
      const bytes = await source.listMempool?.((txids) => {
        const fresh = this.#mirror.add(txids, stamp);
        if (fresh.length === 0) return;
        this.reporter.report(fresh);
        count += fresh.length / TXID_SIZE;
        if (count > BACKLOG && !inBatches) toRead = undefined;
        toRead?.push(fresh);
      });
      this.#pace.listed(bytes ?? 0);
    } finally {
      this.#listing = undefined;
      this.#readOrProbe(toRead);
    }
    this.#mirror.keepFrom(stamp.list);
    this.reporter.forgetGone();
    if (wasAnnounced || this.#announcementsFail)
      this.#announcementsFail = source.isPushing && count > UNANNOUNCED;
    this.listedFrom = tick;
    this.feed.mempoolError = undefined;
    watcher.looked();
  }

  #readOrProbe(toRead: Buffer[] | undefined): void {
    if (toRead) for (const txids of toRead) this.reporter.read(txids);
    else if (this.reporter.readsBodies) this.#probe.start({ inPlaceOfReading: true });
  }

  async #readRecent(): Promise<undefined> {
    const { source } = this.feed;
    if (!this.isUsable || source.isPushing || this.#isListCheap) return;
    if (this.#isSpared) {
      this.#holes = "new";
      return;
    }
    const before = this.#recent === "unsupported" ? new Set<Hash>() : this.#recent;
    const txids = await source.recentTxids?.();
    this.#recent = txids ? new Set(txids) : "unsupported";
    // electrs goes on showing what has left, so the mirror cannot tell which are news.
    const fresh = txids?.filter((txid) => !before.has(txid)) ?? [];
    if (fresh.filter((txid) => !this.has(txid)).length >= RECENT_SIZE) this.markIncomplete();
    this.entered(fresh);
  }

  #found(txids: Hash[]): void {
    if (txids.length === 0) return;
    this.reporter.report(this.#admit(txids));
    this.reporter.showWhole(txids);
  }

  /** Returns those that are new. */
  #admit(txids: Hash[]): Buffer {
    return this.#mirror.add(packTxids(txids), { list: this.#listNumber, height: this.#height });
  }
}
