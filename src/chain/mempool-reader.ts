import { batches } from "../base/batches.ts";
import { SECOND } from "../base/clock.ts";
import { reasonOf } from "../base/errors.ts";
import { Loop } from "../base/loop.ts";
import { type Hash, isHash } from "../bitcoin/bytes.ts";
import { transactionFrom } from "./bitcoin-protocol.ts";
import type { Cursor } from "./cursor.ts";
import type { Feed } from "./feed.ts";
import { type FollowingBitcoin, report } from "./following.ts";
import type { SeenTx, Source } from "./source.ts";

const TXIDS_PER_TURN = 10_000;
const BODIES_PER_CALL = 100;
const CALLS_AT_ONCE = 4;

/**
 * Mirrors one source's mempool, and shows the watcher whatever is new in it.
 *
 * A txid joins the mirror before the watcher looks it up, and a new watch is checked against the
 * mirror after it is stored. However the two race, one of them finds the other.
 */
export class MempoolReader {
  readonly feed: Feed<Source>;
  readonly poll: Loop;
  readonly loops: Loop[];
  /** The chain's height when the last whole list was asked for. Undefined before the first. */
  listedAt: number | undefined;
  readonly #following: FollowingBitcoin;
  readonly #cursor: Cursor;
  readonly #digest: Loop;
  readonly #fetchBodies: Loop;
  readonly #settle: Loop;
  /** Each txid with the number of the last list that vouches for it. */
  readonly #mirror = new Map<Hash, number>();
  #listNumber = 0;
  /** Both are stacks: the newest goes first, ahead of any backlog from start-up. */
  readonly #unreported: SeenTx[] = [];
  #unread: Hash[] = [];
  readonly #undecided = new Set<Hash>();

  constructor(following: FollowingBitcoin, feed: Feed<Source>, cursor: Cursor) {
    this.#following = following;
    this.feed = feed;
    this.#cursor = cursor;
    const where = `the ${following.network.name} mempool at ${feed.source.name}`;
    const loop = (purpose: string, step: () => Promise<"again" | undefined>): Loop =>
      new Loop(following, { purpose, step, period: () => feed.source.mempoolPeriod });
    this.poll = new Loop(following, {
      purpose: `read ${where}`,
      period: () => (feed.claim ? feed.source.mempoolPeriod : SECOND),
      step: () => this.#list(),
      failed(error) {
        feed.errors++;
        feed.mempoolError = `its mempool cannot be read: ${reasonOf(error)}`;
      },
    });
    this.#digest = loop(`check ${where}`, () => this.#reportSome());
    this.#fetchBodies = loop(`read transactions from ${where}`, () => this.#readSome());
    this.#settle = loop(`check a trigger in ${where}`, () => this.#settleUndecided());
    feed.chores.push(this.#digest, this.#fetchBodies, this.#settle);
    this.loops = [this.poll, this.#digest, this.#fetchBodies, this.#settle];
  }

  has(txid: Hash): boolean {
    return this.#mirror.has(txid);
  }

  entered(transactions: SeenTx[]): void {
    if (!this.feed.claim) return;
    for (const transaction of transactions) this.#admit(transaction);
    this.#digest.wake();
  }

  left(txids: Hash[]): void {
    for (const txid of txids) this.#mirror.delete(txid);
  }

  /** Reads every whole transaction again, for watches that were added since. */
  reread(): void {
    if (!this.feed.source.mempoolTransactions) return;
    // A pass that is under way goes on where it was, and then covers the rest.
    const queued = new Set(this.#unread);
    this.#unread = [...this.#mirror.keys()]
      .filter((txid) => !queued.has(txid))
      .concat(this.#unread);
    this.#fetchBodies.wake();
  }

  /** Reports txids of the mirror now. Those that need their inputs are kept until settled. */
  async report(transactions: SeenTx[], past = false): Promise<void> {
    const stale = this.feed.trails(this.#cursor.tip?.height);
    const scene = { tipHeight: this.#following.pool.claimedHeight, past, stale };
    const { undecided } = await report(this.#following, transactions, scene);
    for (const txid of undecided) this.#undecided.add(txid);
    if (undecided.length > 0) this.#settle.wake();
  }

  #admit(transaction: SeenTx): void {
    this.#mirror.set(transaction.txid, this.#listNumber);
    this.#unreported.push(transaction);
    if (!transaction.spends && this.#readsBodies()) this.#unread.push(transaction.txid);
  }

  #readsBodies(): boolean {
    const { mempoolTransactions, unmetered = false } = this.feed.source;
    if (mempoolTransactions) return true;
    return unmetered && (this.#following.watcher.needsBodies?.() ?? false);
  }

  async #bodiesOf(txids: Hash[]): Promise<SeenTx[]> {
    const { source } = this.feed;
    if (source.mempoolTransactions) return source.mempoolTransactions(txids);
    const bodies = await Promise.all(txids.map((txid) => transactionFrom(source, txid)));
    return bodies.filter((body) => body !== undefined);
  }

  async #list(): Promise<undefined> {
    if (!this.feed.claim) return;
    const height = Math.max(this.#cursor.tip?.height ?? 0, this.#following.pool.claimedHeight);
    // What is pushed from here on carries this number too, and so outlives a list that lacks it.
    const number = ++this.#listNumber;
    let nonsense = 0;
    for await (const txids of batches(await this.feed.source.mempool(), TXIDS_PER_TURN)) {
      for (const txid of txids as Hash[]) {
        if (this.#mirror.has(txid)) this.#mirror.set(txid, number);
        else if (isHash(txid)) this.#admit({ txid });
        else nonsense++;
      }
    }
    this.#digest.wake();
    if (nonsense > 0) throw new Error(`${nonsense} items in its list are not txids`);
    this.#mirror.forEach((listed, txid) => {
      if (listed < number) this.#mirror.delete(txid);
    });
    this.listedAt = height;
    this.feed.mempoolError = undefined;
    this.#following.watcher.looked();
  }

  async #reportSome(): Promise<"again" | undefined> {
    const transactions = this.#unreported.splice(-TXIDS_PER_TURN);
    if (transactions.length === 0) {
      // Txids go first: they need no request, and most thefts are listed.
      if (this.#unread.length > 0) this.#fetchBodies.wake();
      return;
    }
    try {
      await this.report(transactions);
    } catch (error) {
      this.#unreported.push(...transactions);
      throw error;
    }
    return "again";
  }

  async #readSome(): Promise<"again" | undefined> {
    if (this.#unread.length === 0) return;
    const count = this.feed.source.mempoolTransactions ? BODIES_PER_CALL : CALLS_AT_ONCE;
    const txids = this.#unread.splice(-count).filter((txid) => this.has(txid));
    try {
      await this.report(await this.#bodiesOf(txids));
    } catch (error) {
      this.#unread.unshift(...txids);
      throw error;
    }
    return "again";
  }

  /** Gives up on a txid only when the source says that it has no such transaction any more. */
  async #settleUndecided(): Promise<undefined> {
    let failure: unknown;
    for (const txid of [...this.#undecided]) {
      try {
        const transaction = await this.#following.pool.anyOf(this.feed, (source) =>
          transactionFrom(source, txid),
        );
        if (transaction) await this.report([transaction]);
        if (transaction || !this.has(txid)) this.#undecided.delete(txid);
      } catch (error) {
        failure = error;
      }
    }
    if (failure) throw failure;
  }
}
