import type { Hash } from "../../../lib/bitcoin/bytes.ts";
import { MINUTE, type Millis, steadyNow } from "../../../lib/clock.ts";
import { Loop } from "../../scheduler/loop.ts";
import type { Feed } from "../follow/feed.ts";
import type { FollowingBitcoin } from "../follow/following.ts";
import type { Source, WatchedItem } from "../sources/source.ts";

/** The limit for each feature. Probing more would take longer than waiting for the list. */
const MOST_ITEMS = 5000;

/** What is watched is read from the database this often, and when a watch is added. */
const ITEMS_LAST: Millis = MINUTE;

interface Answers {
  /** These are in the mempool, and touch something that is watched. */
  found(txids: Hash[]): void;
  /** Only the whole list, and every transaction in it, can tell more. */
  list(): void;
  readAll(): void;
}

/**
 * Asks a server of one's own whether its mempool touches the watched coins, a few each second. It
 * covers the time between two lists when there are no announcements, and a backlog that is not read.
 */
export class MempoolProbe {
  readonly loop: Loop;
  readonly #following: FollowingBitcoin;
  readonly #source: Source;
  readonly #answers: Answers;
  #watched: { items: WatchedItem[]; at: Millis } | undefined;
  /** What the pass that is under way has yet to ask after. */
  #left: WatchedItem[] = [];
  #owed: "nothing" | "a pass" | "a pass for a backlog" = "nothing";
  #coversBacklog = false;
  /** What this pass and the one before have found, so that each is told once. */
  #found = new Set<string>();
  #foundBefore = new Set<string>();

  constructor(following: FollowingBitcoin, { source }: Feed<Source>, answers: Answers) {
    const { store, signal, network } = following;
    this.#following = following;
    this.#source = source;
    this.#answers = answers;
    this.loop = new Loop(following, {
      purpose: `ask after the watched coins in the ${network.name} mempool at ${source.name}`,
      period: () => (this.#isBusy ? source.tipPeriod : MINUTE),
      step: () => this.#askSome(),
    });
    store.on("lookbacks", signal, () => {
      this.#watched = undefined;
    });
  }

  /** Begins a pass, or has another follow the one that is under way. */
  start({ inPlaceOfReading = false } = {}): void {
    if (!this.#source.probe) return;
    if (!this.#isBusy) this.loop.wake();
    if (inPlaceOfReading) this.#owed = "a pass for a backlog";
    else if (this.#owed === "nothing") this.#owed = "a pass";
  }

  get #isBusy(): boolean {
    return this.#left.length > 0 || this.#owed !== "nothing";
  }

  async #askSome(): Promise<undefined> {
    if (this.#left.length === 0 && this.#owed !== "nothing") await this.#beginPass();
    if (this.#left.length === 0) return;
    const probed = await this.#source.probe?.(this.#left);
    if (!probed) return;
    this.#left = this.#left.slice(probed.asked);
    this.#answers.found(probed.txids.filter((txid) => this.#isNews(txid)));
    const unexplained = probed.spentByUnknown.filter((coin) => this.#isNews(coin.toString("hex")));
    if (unexplained.length === 0) return;
    // A list brings what is new, and that is read. What was there from the start has not been.
    if (this.#coversBacklog) this.#answers.readAll();
    this.#answers.list();
  }

  async #beginPass(): Promise<void> {
    const { watcher, clock } = this.#following;
    const now = steadyNow(clock);
    if (!this.#watched || now - this.#watched.at >= ITEMS_LAST)
      this.#watched = { items: (await watcher.watched?.(MOST_ITEMS)) ?? [], at: now };
    this.#left = this.#watched?.items ?? [];
    this.#coversBacklog = this.#owed === "a pass for a backlog";
    this.#owed = "nothing";
    this.#foundBefore = this.#coversBacklog ? new Set() : this.#found;
    this.#found = new Set();
    if (this.#coversBacklog && this.#left.length >= MOST_ITEMS) this.#answers.readAll();
  }

  #isNews(key: string): boolean {
    const isNews = !this.#found.has(key) && !this.#foundBefore.has(key);
    this.#found.add(key);
    return isNews;
  }
}
