import { z } from "zod";
import { groupBy } from "../../../../lib/batches.ts";
import type { Hash } from "../../../../lib/bitcoin/bytes.ts";
import { type Outpoint, outpointName } from "../../../../lib/bitcoin/transaction.ts";
import { HOUR, MINUTE, type Millis, SECOND, steadyNow } from "../../../../lib/clock.ts";
import { reasonOf } from "../../../../lib/errors.ts";
import type { Urgency } from "../../../net/scheduler.ts";
import { Loop, type Runtime } from "../../../scheduler/loop.ts";
import { type News, nameOfItem, type WatchedItem, type WatchList } from "../source.ts";
import {
  type ElectrumApi,
  type History,
  type HistoryEntry,
  isBadAnswer,
  isTooLarge,
  type ScriptHash,
  scriptHashOf,
} from "./api.ts";
import { type Backlog, POLLS_A_SECOND } from "./limits.ts";

const AT_ONCE = 32;

/**
 * A script's history is reported from so many blocks below the cursor. That covers a reorg, and a
 * notification that was on its way when the tower stopped.
 */
const OVERLAP = 144;

/** What is no longer watched stays subscribed this long, since a reorg may bring it back. */
const LINGER: Millis = HOUR;

/** How often a script is read that the server cannot notify us of, or answers badly for. */
const REREAD: Millis = 30 * SECOND;

/**
 * How often one unshown coin is asked after out of turn. A server often lacks a new vault's
 * transaction for a moment, and its turn among the triggers may be many minutes away.
 */
const EXTRA_ASK: Millis = 5 * SECOND;

const statusSchema = z.string().max(100).nullable();
const noticeSchema = z.tuple([z.string(), statusSchema]);

interface Watch {
  item: WatchedItem;
  listedAt: Millis;
  /** The height from which a script item's history is news. */
  from: number;
  /** Undefined while the server does not know the transaction. */
  script?: Script | undefined;
}

interface Script {
  hash: ScriptHash;
  watches: Set<Watch>;
  /** The watches that its history has yet to be searched for. */
  unexamined: Set<Watch>;
  /** The server's digest of its history: null for none, and undefined before the first answer. */
  status?: string | null | undefined;
  /** Each txid's height, as last reported. Undefined before the first read. */
  heights?: Map<Hash, number | undefined>;
  trouble?: "too large" | "bad answer" | undefined;
  /** While its history is too large: the watched coins that are not among its unspent ones. */
  gone?: string[];
  isBeingRead?: boolean;
}

/**
 * Watches through an Electrum server, which knows only scripts. A coin is watched by its script. A
 * trigger has none until it is broadcast, so it is polled by txid until then.
 *
 * A status that differs from the last one has the history read again. So whatever happened while a
 * notification was lost, or the line was down, shows when the script is subscribed again.
 */
export class Subscriptions {
  readonly #runtime: Runtime;
  readonly #api: ElectrumApi;
  readonly #news: News;
  readonly #list: WatchList;
  readonly #watches = new Map<string, Watch>();
  readonly #scripts = new Map<ScriptHash, Script>();
  /** The queues of work. `#unknown` has the watches whose transaction the server has not shown. */
  readonly #unresolved = new Set<Watch>();
  readonly #unsubscribed = new Set<Script>();
  readonly #notified = new Set<Script>();
  readonly #unknown = new Set<Watch>();
  /** The coins among those, each with how often it has been asked after out of turn. */
  readonly #unshownCoins = new Map<Watch, number>();
  readonly #loops: Record<"list" | "backlog" | "news" | "poll" | "coins" | "reread", Loop>;
  #underway = 0;
  #onNotice = (): void => {};
  #waiting: { resolve(): void; reject(error: unknown): void }[] = [];
  #lastList: { at: Millis; took: Millis; height: number; isWhole: boolean } | undefined;
  #listIsStale = true;

  constructor(runtime: Runtime & { name: string }, api: ElectrumApi, news: News, list: WatchList) {
    this.#runtime = runtime;
    this.#api = api;
    this.#news = news;
    this.#list = list;
    const loop = (purpose: string, period: Millis, step: () => Promise<"again" | undefined>) =>
      new Loop(runtime, {
        purpose: `${purpose} at ${runtime.name}`,
        period: () => period,
        step: () => this.#counted(step),
      });
    this.#loops = {
      list: loop("list what to watch", SECOND, () => this.#readList()),
      backlog: loop("subscribe", 5 * SECOND, () => this.#subscribeSome()),
      news: loop("read what has changed", 5 * SECOND, () => this.#readNotified()),
      poll: loop("ask after triggers", SECOND, () => this.#pollSome()),
      coins: loop("ask after coins", EXTRA_ASK, () => this.#askAfterCoin()),
      reread: loop("read busy addresses", REREAD, () => this.#rereadTroubled()),
    };
    list.onChange(() => {
      this.#listIsStale = true;
      this.#loops.list.wake();
    });
  }

  async run(): Promise<void> {
    await Promise.all(Object.values(this.#loops).map((loop) => loop.run()));
    this.#release(new Error("stopped"));
  }

  /** Takes the parameters of a `blockchain.scripthash.subscribe` notification. */
  changed(params: unknown): void {
    const [hash = "", status] = noticeSchema.safeParse(params).data ?? [];
    const script = this.#scripts.get(hash);
    if (!script) return;
    // An empty status is also how ElectrumX ends the subscription of a history that grew too large.
    script.status = status ?? undefined;
    (status === null ? this.#unsubscribed : this.#notified).add(script);
    this.#loops[status === null ? "backlog" : "news"].wake();
    this.#onNotice();
  }

  disconnected(): void {
    for (const script of this.#scripts.values()) this.#unsubscribed.add(script);
  }

  reconnected(): void {
    this.#loops.backlog.wake();
  }

  /** Resolves when everything is subscribed, and every history that has changed has been reported. */
  settled(): Promise<void> {
    if (this.#runtime.signal.aborted) return Promise.reject(new Error("stopped"));
    if (this.#isSettled) return Promise.resolve();
    this.#loops.backlog.wake();
    if (!this.#lastList) this.#loops.list.wake();
    return new Promise((resolve, reject) => this.#waiting.push({ resolve, reject }));
  }

  /** The watched transactions in the block at `height`, or without one, in the mempool. */
  txidsAt(height: number | undefined): Hash[] {
    const txids = new Set<Hash>();
    for (const { heights = [] } of this.#scripts.values())
      for (const [txid, at] of heights) if (at === height) txids.add(txid);
    return [...txids];
  }

  get backlog(): Backlog {
    const tooLarge = this.#troubled("too large");
    return {
      polled: this.#unknown.size,
      unshownCoins: coinsOf({ watches: this.#unshownCoins.keys() }).map(outpointName),
      tooLarge: tooLarge.length,
      coinsOfTooLarge: tooLarge.flatMap(coinsOf).map(outpointName),
      goneCoins: tooLarge.flatMap(({ gone = [] }) => gone),
      badlyAnswered: this.#troubled("bad answer").length,
      isListWhole: this.#lastList?.isWhole ?? true,
    };
  }

  #troubled(kind: Script["trouble"]): Script[] {
    return [...this.#scripts.values()].filter(({ trouble }) => trouble === kind);
  }

  get #isSettled(): boolean {
    const queued = this.#unresolved.size + this.#unsubscribed.size + this.#notified.size;
    return this.#lastList !== undefined && queued + this.#underway === 0;
  }

  async #counted(step: () => Promise<"again" | undefined>): Promise<"again" | undefined> {
    try {
      return await step();
    } catch (error) {
      this.#release(error);
      throw error;
    } finally {
      if (this.#isSettled) this.#release();
    }
  }

  #release(error?: unknown): void {
    for (const { resolve, reject } of this.#waiting.splice(0)) error ? reject(error) : resolve();
  }

  #take<T>(queue: Set<T>, most: number, work: (one: T) => Promise<void>): Promise<void> {
    const taken: T[] = [];
    for (const one of queue) if (taken.push(one) === most) break;
    return this.#work(queue, taken, work);
  }

  /** Works on some of a queue side by side. Those whose work throws go back into it. */
  async #work<T>(queue: Set<T>, taken: T[], work: (one: T) => Promise<void>): Promise<void> {
    for (const one of taken) queue.delete(one);
    // Polling never ends, so no block waits for it.
    const weight = queue === this.#unknown ? 0 : 1;
    this.#underway += weight;
    const results = await Promise.allSettled(taken.map(work));
    this.#underway -= weight;
    const failures = results.flatMap((result, n) =>
      result.status === "rejected" && queue.add(taken[n] as T) ? [result.reason] : [],
    );
    if (failures.length > 0) throw failures[0];
  }

  async #readList(): Promise<undefined> {
    const { clock } = this.#runtime;
    const [last, at] = [this.#lastList, steadyNow(clock)];
    // A long list is read less often, however often it changes.
    if (last && at - last.at < (this.#listIsStale ? Math.min(10 * last.took, MINUTE) : MINUTE))
      return;
    this.#listIsStale = false;
    // No notification tells of a spend from a script that is too large, so its triggers are polled.
    const list = await this.#list.read(this.#troubled("too large").flatMap(coinsOf));
    if (!list) return;
    const { items, height, isWhole } = list;
    const from = Math.min(height, last?.height ?? height) - OVERLAP;
    for (const item of items) this.#keep(item, from, at);
    for (const [name, watch] of isWhole ? this.#watches : []) {
      const isPolled = this.#unknown.has(watch) || this.#unshownCoins.has(watch);
      if (at - watch.listedAt > (isPolled ? 0 : LINGER)) this.#forget(name, watch);
    }
    // What a failing feature could not list will need its history from here.
    const reached = isWhole ? height : Math.min(height, last?.height ?? height);
    this.#lastList = { at, took: steadyNow(clock) - at, height: reached, isWhole };
    this.#loops.backlog.wake();
  }

  #keep(item: WatchedItem, from: number, listedAt: Millis): void {
    const known = this.#watches.get(nameOfItem(item));
    if (known) known.listedAt = listedAt;
    if (known) return;
    const watch = { item, from, listedAt };
    this.#watches.set(nameOfItem(item), watch);
    ("txid" in item ? this.#unknown : this.#unresolved).add(watch);
  }

  /** The server goes on notifying us until the connection ends, as only some can unsubscribe. */
  #forget(name: string, watch: Watch): void {
    const { script } = watch;
    this.#watches.delete(name);
    for (const queue of [this.#unknown, this.#unshownCoins, this.#unresolved, script?.watches])
      queue?.delete(watch);
    if (!script || script.watches.size > 0) return;
    this.#scripts.delete(script.hash);
    for (const queue of [this.#unsubscribed, this.#notified]) queue.delete(script);
  }

  async #subscribeSome(): Promise<"again" | undefined> {
    await this.#take(this.#unresolved, AT_ONCE, (watch) => this.#resolve(watch));
    await this.#take(this.#unsubscribed, AT_ONCE, (script) => this.#subscribe(script));
    return this.#unresolved.size + this.#unsubscribed.size > 0 ? "again" : undefined;
  }

  async #pollSome(): Promise<undefined> {
    await this.#take(this.#unknown, POLLS_A_SECOND, (watch) => this.#resolve(watch));
    if (this.#unsubscribed.size > 0) this.#loops.backlog.wake();
  }

  /** The least asked goes first, so that coins which never come to exist hold up no new one. */
  async #askAfterCoin(): Promise<undefined> {
    let [next, fewest]: [Watch | undefined, number] = [undefined, Number.POSITIVE_INFINITY];
    for (const [watch, asks] of this.#unshownCoins)
      if (asks <= fewest) [next, fewest] = [watch, asks];
    if (!next) return;
    this.#unshownCoins.set(next, fewest + 1);
    await this.#resolve(next);
    if (this.#unsubscribed.size > 0) this.#loops.backlog.wake();
  }

  /** Finds the script by which to watch an item. */
  async #resolve(watch: Watch): Promise<void> {
    const hash = await this.#scriptFor(watch.item).catch((error: unknown) => {
      if (!isBadAnswer(error)) throw error;
      return undefined;
    });
    if (watch.script || this.#watches.get(nameOfItem(watch.item)) !== watch) return;
    if (!hash) {
      this.#unknown.add(watch);
      if ("outpoint" in watch.item)
        this.#unshownCoins.set(watch, this.#unshownCoins.get(watch) ?? 0);
      return;
    }
    this.#unknown.delete(watch);
    this.#unshownCoins.delete(watch);
    const script = this.#scripts.get(hash) ?? { hash, watches: new Set(), unexamined: new Set() };
    this.#scripts.set(hash, script);
    watch.script = script;
    script.watches.add(watch);
    script.unexamined.add(watch);
    this.#unsubscribed.add(script);
  }

  async #scriptFor(item: WatchedItem): Promise<ScriptHash | undefined> {
    if ("script" in item) return scriptHashOf(item.script);
    if ("txid" in item) return this.#api.scriptShowing(item.txid, "live");
    return this.#api.scriptOfCoin(item.outpoint, "check");
  }

  async #subscribe(script: Script): Promise<void> {
    const before = script.status;
    let status: Script["status"];
    try {
      const method = "blockchain.scripthash.subscribe";
      status = await this.#api.call(statusSchema, "check", method, script.hash);
    } catch (error) {
      if (!isBadAnswer(error)) throw error;
      script.trouble = isTooLarge(error) ? "too large" : "bad answer";
    }
    const isKnown = script.unexamined.size === 0 && !script.trouble;
    if (status !== undefined && status === before && isKnown) return;
    await this.#read(script, "check", status);
  }

  /** Each read begins as soon as it can, so that one busy script holds up no other's alert. */
  async #readNotified(): Promise<undefined> {
    const reads = new Set<Promise<unknown>>();
    const failures: unknown[] = [];
    do {
      for (const script of failures.length === 0 ? this.#notified : []) {
        if (reads.size === AT_ONCE) break;
        if (script.isBeingRead) continue;
        const read = this.#work(this.#notified, [script], () =>
          this.#read(script, "block", script.status),
        )
          .catch((error: unknown) => failures.push(error))
          .finally(() => reads.delete(read));
        reads.add(read);
      }
      if (reads.size === 0) break;
      const notice = new Promise<void>((resolve) => {
        this.#onNotice = resolve;
      });
      await Promise.race([notice, ...reads]);
    } while (reads.size + this.#notified.size > 0);
    if (failures.length > 0) throw failures[0];
  }

  async #rereadTroubled(): Promise<undefined> {
    for (const script of this.#scripts.values()) if (script.trouble) this.#unsubscribed.add(script);
    this.#loops.backlog.wake();
  }

  /** Reports what is new in a script's history. `status` is undefined if it is not subscribed. */
  async #read(script: Script, urgency: Urgency, status: Script["status"]): Promise<void> {
    if (script.isBeingRead) return void this.#notified.add(script);
    script.isBeingRead = true;
    // Until this has worked, any status counts as a change.
    script.status = undefined;
    try {
      const history: History =
        status === null
          ? { entries: [], isWhole: true }
          : await this.#api.history(script.hash, urgency);
      await this.#report(script, history, urgency);
      if (script.status === undefined) script.status = status;
      this.#listIsStale ||= !history.isWhole && coinsOf(script).length > 0;
      const coins = coinsOf(script).map(outpointName);
      script.gone = coins.filter((coin) => history.unspent?.includes(coin) === false);
      if (!history.isWhole) script.trouble = "too large";
      else if (status !== undefined) script.trouble = undefined;
    } catch (error) {
      if (!isBadAnswer(error)) throw error;
      this.#runtime.log.debug(`Cannot read an address's history yet: ${reasonOf(error)}.`);
      // A reorg between two requests looks like this, so the first retry comes at once.
      if (!script.trouble) this.#unsubscribed.add(script);
      script.trouble = "bad answer";
      this.#loops.backlog.wake();
    } finally {
      script.isBeingRead = false;
      if (this.#notified.has(script)) this.#loops.news.wake();
    }
  }

  async #report(script: Script, history: History, urgency: Urgency): Promise<void> {
    const { heights } = script;
    const examined = [...script.unexamined];
    const news = new Set(
      history.entries.filter(({ txid, height }) =>
        heights ? !heights.has(txid) || heights.get(txid) !== height : height === undefined,
      ),
    );
    const pending = [...news].filter(({ height }) => height === undefined);
    this.#news.entered(pending.map(({ txid }) => txid));
    for (const watch of examined)
      for (const entry of await this.#pastOf(watch, script, history, urgency)) news.add(entry);

    const inOrder = history.entries.filter((entry) => news.has(entry));
    for (const [height, entries] of groupBy(inOrder, (entry) => entry.height)) {
      if (height === undefined) continue;
      const txids = entries.map(({ txid }) => txid);
      const block = await this.#api.proveAt(height, txids, urgency).catch((error: unknown) => {
        // Without a proof they are not confirmed, but they still have to ring.
        if (isBadAnswer(error)) this.#news.entered(txids);
        throw error;
      });
      await this.#list.mined(block, { past: heights === undefined });
    }
    script.heights = new Map(history.entries.map(({ txid, height }) => [txid, height]));
    for (const watch of examined) script.unexamined.delete(watch);
  }

  /** What a new watch needs from a history that may be older than itself. */
  async #pastOf(
    { item, from }: Watch,
    { hash }: Script,
    history: History,
    urgency: Urgency,
  ): Promise<HistoryEntry[]> {
    if ("script" in item) return history.entries.filter(({ height = from }) => height >= from);
    if ("outpoint" in item) {
      const spender = await this.#api.spenderIn(history, hash, item.outpoint, urgency);
      return spender ? [spender] : [];
    }
    const own = history.entries.filter(({ txid }) => txid === item.txid);
    // The server has it, so it rings even if the history is too large to show where it is.
    if (own.length === 0 && !history.isWhole) this.#news.entered([item.txid]);
    return own;
  }
}

function coinsOf({ watches }: { watches: Iterable<Watch> }): Outpoint[] {
  return [...watches].flatMap(({ item }) => ("outpoint" in item ? [item.outpoint] : []));
}
