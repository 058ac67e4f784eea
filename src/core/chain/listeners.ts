import { yieldIfBusy } from "../../lib/batches.ts";
import { backoff, MINUTE, type Millis, SECOND, steadyNow } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import type { EvmTx } from "../../lib/evm/blocks.ts";
import { Loop } from "../scheduler/loop.ts";
import { type Context, type Tx, withSavepoint } from "../store/store.ts";
import {
  type BacklogRow,
  deferBatch,
  deferMove,
  type Failure,
  failingFeatures,
  owedMove,
  owedMoves,
  removeRow,
  rowAfter,
  settleMoves,
  storedBatch,
} from "./backlog.ts";
import { BlockTree } from "./follow/blocks.ts";
import type { WholeBlock } from "./follow/protocol.ts";
import type { Match } from "./index/key-index.ts";
import type { BlockId, SeenTx, WatchedItem } from "./sources/source.ts";
import { nameOfItem } from "./sources/source.ts";
import type { Inspection, Move, SeenIn, Watcher } from "./watcher.ts";

/** Bitcoin transactions, with those among them that trip a watch of any feature. */
export interface SeenBatch {
  transactions: SeenTx[];
  matches: Match[];
  seenIn: SeenIn;
}

export interface EvmBatch {
  transactions: EvmTx[];
  seenIn: SeenIn;
}

/**
 * How one feature handles what happens on a chain. It may be shown the same thing any number of
 * times.
 */
export interface ChainListener<Batch = SeenBatch> {
  inspect?(batch: Batch): Promise<Partial<Inspection> | undefined>;
  moved?(tx: Tx, move: Move): Promise<void>;
  looked?(): void;
  needsBodies?(): boolean;
  /** The most important things to ask a server about, where blocks show the rest in time. */
  watched?(most: number): Promise<WatchedItem[]>;
  /** Everything that it has to hear of, for a source that has no whole blocks. */
  subscriptions?(): Promise<WatchedItem[]>;
  /** Its background work, for as long as this instance follows the chain. */
  run?(): Promise<unknown>;
}

export interface ListenerParts<T, Batch> extends Context {
  network: string;
  /** By the name of their feature. */
  listeners: Map<string, ChainListener<Batch>>;
  batchOf(transactions: T[], seenIn: SeenIn): Promise<Batch>;
  fetchBlock(block: BlockId): Promise<WholeBlock<T>>;
}

/** A feature that keeps failing waits ever longer, as a block has to be fetched for each retry. */
const RETRY = { first: 10 * SECOND, longest: 5 * MINUTE };

/** After so many failures in a row to list what it watches, a feature is left out of the list. */
const TRIES_TO_LIST = 3;

/** A block that is this deep on a side branch will not return, and no source need have it. */
const STALE_DEPTH = 144;

/**
 * Shows a chain to every feature, each under its own savepoint. When one fails, the others' work and
 * the cursor are stored all the same, together with a row from which the failed one is tried again.
 */
export class Listeners<T, Batch> implements Watcher<T> {
  readonly #parts: ListenerParts<T, Batch>;
  readonly #retries: Loop;
  readonly #loggedAt = new Map<string, Millis>();
  readonly #listFailures = new Map<string, number>();
  /** Every row up to this one has been retried at least once. */
  #retriedUpTo = 0;
  /** For each feature whose last retry failed: which row that was, and when the next is due. */
  readonly #backoffs = new Map<string, { rowId: number; failures: number; dueAt: Millis }>();

  constructor(parts: ListenerParts<T, Batch>) {
    this.#parts = parts;
    this.#retries = new Loop(parts, {
      purpose: `retry what a feature failed to process on ${parts.network}`,
      period: () => RETRY.first,
      step: () => this.#retryNext(),
    });
    parts.store.on("backlog", parts.signal, this.#retries.wake);
  }

  run(): Promise<unknown> {
    return Promise.all([this.#retries.run(), ...this.#all.map((listener) => listener.run?.())]);
  }

  async inspect(transactions: T[], seenIn: SeenIn): Promise<Inspection> {
    const batch = await this.#parts.batchOf(transactions, seenIn);
    const inspections = new Map<string, Partial<Inspection>>();
    for (const [feature, listener] of this.#parts.listeners) {
      try {
        inspections.set(feature, (await listener.inspect?.(batch)) ?? {});
      } catch (error) {
        inspections.set(feature, { record: () => Promise.reject(error), doubted: seenIn.hearsay });
      }
    }
    const all = [...inspections.values()];
    const recordAll = async (tx: Tx): Promise<void> => {
      for (const [feature, { record }] of inspections) {
        const failed = record && (await withSavepoint(tx, () => record(tx)));
        if (failed) await deferBatch(tx, this.#failure(tx, feature, failed), transactions, seenIn);
      }
    };
    return {
      record: all.some(({ record }) => record) ? recordAll : undefined,
      undecided: all.flatMap(({ undecided }) => undecided ?? []),
      doubted: all.some(({ doubted }) => doubted),
    };
  }

  async moved(tx: Tx, move: Move): Promise<void> {
    const owed = await owedMoves(tx.db, this.#parts.network);
    for (const feature of this.#parts.listeners.keys()) {
      const earlier = owed.find((row) => row.feature === feature);
      await this.#move(tx, feature, earlier ? await owedMove(tx.db, earlier, move) : move, earlier);
    }
  }

  looked(): void {
    for (const listener of this.#all) listener.looked?.();
  }

  needsBodies(): boolean {
    return this.#all.some((listener) => listener.needsBodies?.());
  }

  async watched(most: number): Promise<WatchedItem[]> {
    const items: WatchedItem[] = [];
    for (const [feature, listener] of this.#parts.listeners) {
      try {
        items.push(...((await listener.watched?.(most)) ?? []));
        this.#listFailures.delete(feature);
      } catch (error) {
        const failures = (this.#listFailures.get(feature) ?? 0) + 1;
        this.#listFailures.set(feature, failures);
        if (failures < TRIES_TO_LIST) throw error;
        // Its transactions are still found, later, in the mempool's list and in the blocks.
        this.#logFailure(feature, error);
      }
    }
    // Two phones may watch one vault.
    const distinct = [...new Map(items.map((item) => [nameOfItem(item), item])).values()];
    return distinct.sort((a, b) => rankOf(a) - rankOf(b));
  }

  async subscriptions(): Promise<{ items: WatchedItem[]; isWhole: boolean }> {
    const lists: (WatchedItem[] | undefined)[] = [];
    for (const [feature, listener] of this.#parts.listeners) {
      const list = listener.subscriptions?.() ?? Promise.resolve([]);
      lists.push(await list.catch((error: unknown) => this.#logFailure(feature, error)));
    }
    return { items: lists.flatMap((list) => list ?? []), isWhole: !lists.includes(undefined) };
  }

  get #all(): ChainListener<Batch>[] {
    return [...this.#parts.listeners.values()];
  }

  /** Returns whether the feature applied the move. */
  async #move(tx: Tx, feature: string, move: Move, owed: BacklogRow | undefined): Promise<boolean> {
    const listener = this.#parts.listeners.get(feature);
    const failed =
      listener?.moved && (await withSavepoint(tx, async () => listener.moved?.(tx, move)));
    if (failed) await deferMove(tx, this.#failure(tx, feature, failed, !owed), move, owed);
    else if (owed) await settleMoves(tx, owed, move);
    return !failed;
  }

  async #retryNext(): Promise<"again" | undefined> {
    const { store, clock, listeners } = this.#parts;
    const row = await this.#nextRow();
    if (!row) return undefined;
    const { feature, kind } = row;
    const retry = async (): Promise<boolean> => {
      if (listeners.has(feature) && !(await this.#isStale(row)))
        return kind === "move" ? this.#retryMove(row) : this.#retryBatch(row);
      await store.write((tx) => removeRow(tx, row));
      return true;
    };
    const isFirstRetry = row.id > this.#retriedUpTo;
    this.#retriedUpTo = Math.max(this.#retriedUpTo, row.id);
    if (await retry().catch((error: unknown) => this.#logFailure(feature, error))) {
      this.#backoffs.delete(feature);
    } else if (!isFirstRetry || !this.#backoffs.has(feature)) {
      const failures = (this.#backoffs.get(feature)?.failures ?? 0) + 1;
      const dueAt = steadyNow(clock) + backoff(failures, RETRY.first, RETRY.longest);
      this.#backoffs.set(feature, { rowId: row.id, failures, dueAt });
    }
    return "again";
  }

  /** A new row goes first, since most of its transactions may have failed only by sharing a batch. */
  async #nextRow(): Promise<BacklogRow | undefined> {
    const { store, network, clock } = this.#parts;
    const fresh = await rowAfter(store.db, { network }, this.#retriedUpTo);
    if (fresh || this.#retriedUpTo === 0) return fresh;
    for (const { feature } of await failingFeatures(store.db, network)) {
      const { rowId = 0, dueAt = 0 } = this.#backoffs.get(feature) ?? {};
      if (steadyNow(clock) < dueAt) continue;
      const next = await rowAfter(store.db, { network, feature }, rowId);
      return next ?? rowAfter(store.db, { network, feature }, 0);
    }
    return undefined;
  }

  async #isStale(row: BacklogRow): Promise<boolean> {
    const hash = row.kind === "block" && storedBatch(row).seenIn.block?.hash;
    const tree = new BlockTree(this.#parts.store.db, row.network);
    const block = hash && (await tree.find(hash));
    if (!block || block.active) return false;
    return block.height < ((await tree.tip())?.height ?? 0) - STALE_DEPTH;
  }

  #retryMove({ feature, network }: BacklogRow): Promise<boolean> {
    return this.#parts.store.write(async (tx) => {
      // A block may have come since the row was read.
      const owed = (await owedMoves(tx.db, network)).find((row) => row.feature === feature);
      return !owed || this.#move(tx, feature, await owedMove(tx.db, owed), owed);
    });
  }

  /** Halves a batch that fails, so that one bad transaction or row holds up no other. */
  async #retryBatch(row: BacklogRow): Promise<boolean> {
    const { store, clock, signal, listeners, fetchBlock } = this.#parts;
    const { seenIn, transactions } = storedBatch(row);
    const block = transactions ? undefined : await fetchBlock(seenIn.block as BlockId);
    if (block) seenIn.minedAt = block.minedAt;
    else seenIn.stale ||= !seenIn.block && clock.now() - row.failed_at > MINUTE;
    const pieces = [block?.transactions ?? (transactions as T[])];
    let isWhole = true;
    for (let piece = pieces.shift(); piece && !signal.aborted; piece = pieces.shift()) {
      try {
        const batch = await this.#parts.batchOf(piece, seenIn);
        const { record } = (await listeners.get(row.feature)?.inspect?.(batch)) ?? {};
        if (record) await store.write(record);
      } catch (error) {
        this.#logFailure(row.feature, error);
        const half = Math.ceil(piece.length / 2);
        if (piece.length > 1) pieces.unshift(piece.slice(0, half), piece.slice(half));
        else isWhole = false;
      }
      await yieldIfBusy();
    }
    if (!isWhole || signal.aborted) return false;
    await store.write((tx) => removeRow(tx, row));
    return true;
  }

  #failure(tx: Tx, feature: string, { error }: { error: unknown }, isNew = true): Failure {
    const { network, clock } = this.#parts;
    this.#logFailure(feature, error);
    if (isNew) tx.announce("backlog");
    return { network, feature, error, now: clock.now() };
  }

  #logFailure(feature: string, error: unknown): undefined {
    const { network, clock, log, signal } = this.#parts;
    const now = steadyNow(clock);
    if (signal.aborted || now - (this.#loggedAt.get(feature) ?? -Infinity) < MINUTE) return;
    this.#loggedAt.set(feature, now);
    log.error(
      `The ${feature} feature fails on ${network}: ${reasonOf(error)}. The others go on, and it is tried again.`,
    );
  }
}

/**
 * Coins come first, as one request covers all their triggers. Scripts come last: they show only
 * payments.
 */
const rankOf = (item: WatchedItem): number => ("outpoint" in item ? 0 : "txid" in item ? 1 : 2);
