import type { Hash } from "../../../lib/bitcoin/bytes.ts";
import { MINUTE, type Millis, SECOND, sleep, steadyNow } from "../../../lib/clock.ts";
import { Loop } from "../../scheduler/loop.ts";
import { transactionFrom } from "../follow/bitcoin-protocol.ts";
import type { Cursor } from "../follow/cursor.ts";
import type { Feed } from "../follow/feed.ts";
import { type FollowingBitcoin, report } from "../follow/following.ts";
import type { SeenTx, Source } from "../sources/source.ts";
import { packTxids, TXID_SIZE, unpackTxids } from "./mirror.ts";

const TXIDS_PER_TURN = 2000;
const BODIES_PER_CALL = 100;
const CALLS_AT_ONCE = 4;

/** A busy node is asked for new transactions this often. A call for each would take a third more CPU. */
const GATHERING: Millis = SECOND;

interface Mirror {
  has(txid: Hash): boolean;
  readonly isBusy: boolean;
}

/** Txids in the packed form in which they came. The newest go first, ahead of any backlog. */
class TxidStack {
  readonly #chunks: Buffer[] = [];

  get size(): number {
    return this.#chunks.reduce((sum, chunk) => sum + chunk.length / TXID_SIZE, 0);
  }

  push(txids: Buffer): void {
    if (txids.length > 0) this.#chunks.push(txids);
  }

  putUnderneath(txids: Buffer): void {
    if (txids.length > 0) this.#chunks.unshift(txids);
  }

  pop(most: number): Hash[] {
    const txids: Hash[] = [];
    while (txids.length < most && this.#chunks.length > 0) {
      const chunk = this.#chunks.pop() as Buffer;
      const left = Math.max(chunk.length - (most - txids.length) * TXID_SIZE, 0);
      for (const txid of unpackTxids(chunk.subarray(left)).reverse()) txids.push(txid);
      this.push(chunk.subarray(0, left));
    }
    return txids.reverse();
  }
}

/** Shows the watcher what is new in one source's mempool: first each txid, and then the transaction. */
export class MempoolReporter {
  readonly loops: Loop[];
  readonly #following: FollowingBitcoin;
  readonly #feed: Feed<Source>;
  readonly #cursor: Cursor;
  readonly #mirror: Mirror;
  readonly #reportTxids: Loop;
  readonly #readBodies: Loop;
  readonly #settle: Loop;
  readonly #unreported = new TxidStack();
  readonly #unread = new TxidStack();
  /** Those that cannot be judged until they have been fetched. */
  readonly #undecided = new Set<Hash>();
  /** Those that had left by the time they were asked for. They may come back. */
  readonly #missed = new Set<Hash>();
  #readAt = Number.NEGATIVE_INFINITY;

  constructor(following: FollowingBitcoin, feed: Feed<Source>, cursor: Cursor, mirror: Mirror) {
    this.#following = following;
    this.#feed = feed;
    this.#cursor = cursor;
    this.#mirror = mirror;
    const where = `the ${following.network.name} mempool at ${feed.source.name}`;
    const loop = (
      purpose: string,
      step: () => Promise<"again" | undefined>,
      work: { size: number },
    ): Loop =>
      new Loop(following, {
        purpose,
        step,
        period: () => (work.size > 0 ? feed.source.tipPeriod : MINUTE),
      });
    this.#reportTxids = loop(`check ${where}`, () => this.#reportSome(), this.#unreported);
    this.#readBodies = loop(
      `read transactions from ${where}`,
      () => this.#readSome(),
      this.#unread,
    );
    this.#settle = loop(`check a trigger in ${where}`, () => this.#settleAll(), this.#undecided);
    this.loops = [this.#reportTxids, this.#readBodies, this.#settle];
  }

  /** Whether every new transaction is fetched, and not only its txid looked up. */
  get readsBodies(): boolean {
    const { mempoolTransactions, unmetered } = this.#feed.source;
    if (mempoolTransactions) return true;
    return unmetered && (this.#following.watcher.needsBodies?.() ?? false);
  }

  /** Has these txids looked up. */
  report(txids: Buffer): void {
    this.#unreported.push(txids);
    this.#reportTxids.wake();
  }

  /** Has these transactions fetched, if any are, once their txids have been looked up. */
  read(txids: Buffer): void {
    if (!this.readsBodies) return;
    this.#unread.push(txids);
    this.#reportTxids.wake();
  }

  /** Has those fetched again that could not be had when they were last announced. */
  readIfMissed(txids: Hash[]): void {
    const missed = txids.filter((txid) => this.#missed.delete(txid));
    if (missed.length > 0) this.read(packTxids(missed));
  }

  /** As `read`. A pass that is under way goes on where it was, and then covers the rest. */
  readAgain(txids: Buffer): void {
    const queued = this.#unread.pop(Number.POSITIVE_INFINITY);
    const known = new Set(queued);
    const others = known.size > 0 && unpackTxids(txids).filter((txid) => !known.has(txid));
    this.#unread.push(others ? packTxids(others) : txids);
    this.#unread.push(packTxids(queued));
    this.#readBodies.wake();
  }

  /** Has these fetched from any source, whether or not others are. */
  showWhole(txids: Hash[]): void {
    for (const txid of txids) this.#undecided.add(txid);
    if (txids.length > 0) this.#settle.wake();
  }

  forgetGone(): void {
    for (const txid of this.#missed) if (!this.#mirror.has(txid)) this.#missed.delete(txid);
    // A server that throttles may give transactions more slowly than they come.
    if (!this.#feed.source.isLimited) return;
    this.#unread.push(packTxids(this.#popUnread(Number.POSITIVE_INFINITY)));
  }

  /** Shows transactions of the mirror now. */
  async show(transactions: SeenTx[], past = false): Promise<void> {
    const stale = this.#feed.trails(this.#cursor.tip?.height);
    const seenIn = { tipHeight: this.#following.pool.reportedHeight, past, stale };
    this.showWhole((await report(this.#following, transactions, seenIn)).undecided);
  }

  async #reportSome(): Promise<"again" | undefined> {
    const txids = this.#unreported.pop(TXIDS_PER_TURN);
    try {
      if (txids.length > 0) await this.show(txids.map((txid) => ({ txid })));
    } catch (error) {
      this.#unreported.push(packTxids(txids));
      throw error;
    }
    if (this.#unreported.size > 0) return "again";
    // Txids go first: they need no request, and most thefts are listed.
    if (this.#unread.size > 0) this.#readBodies.wake();
    return undefined;
  }

  async #readSome(): Promise<"again" | undefined> {
    const inBatches = this.#feed.source.mempoolTransactions !== undefined;
    if (inBatches && this.#unread.size > 0) await this.#gather();
    const txids = this.#popUnread(inBatches ? BODIES_PER_CALL : CALLS_AT_ONCE);
    try {
      const bodies = txids.length > 0 ? await this.#bodiesOf(txids) : [];
      const got = new Set(bodies.map(({ txid }) => txid));
      for (const txid of txids) if (!got.has(txid)) this.#missed.add(txid);
      if (bodies.length > 0) await this.show(bodies);
    } catch (error) {
      this.#unread.putUnderneath(packTxids(txids));
      throw error;
    }
    return this.#unread.size > 0 ? "again" : undefined;
  }

  async #gather(): Promise<void> {
    const { clock, signal } = this.#following;
    const wait = this.#readAt + GATHERING - steadyNow(clock);
    if (wait > 0 && this.#mirror.isBusy && this.#unread.size < BODIES_PER_CALL)
      await sleep(clock, wait, signal);
    this.#readAt = steadyNow(clock);
  }

  #popUnread(most: number): Hash[] {
    return this.#unread.pop(most).filter((txid) => this.#mirror.has(txid));
  }

  async #bodiesOf(txids: Hash[]): Promise<SeenTx[]> {
    const { source } = this.#feed;
    if (source.mempoolTransactions) return source.mempoolTransactions(txids);
    const bodies = await Promise.all(txids.map((txid) => transactionFrom(source, txid, "spare")));
    return bodies.filter((body) => body !== undefined);
  }

  /** Gives up on a txid only when the source says that it has no such transaction any more. */
  async #settleAll(): Promise<undefined> {
    let failure: unknown;
    for (const txid of [...this.#undecided]) {
      try {
        const transaction = await this.#following.pool.anyOf(this.#feed, (source) =>
          transactionFrom(source, txid, "live"),
        );
        if (transaction) await this.show([transaction]);
        if (transaction || !this.#mirror.has(txid)) this.#undecided.delete(txid);
      } catch (error) {
        failure = error;
      }
    }
    if (failure) throw failure;
  }
}
