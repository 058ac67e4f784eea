import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { EvmTx } from "../../lib/evm/blocks.ts";
import type { Store, Tx } from "../store/store.ts";
import { findMatches, type Match } from "./index/key-index.ts";
import type { SeenTx, WatchedItem } from "./sources/source.ts";
import type { Inspection, Move, SeenIn, Watcher } from "./watcher.ts";

/** Transactions, with those among them that trip a watch of any purpose. */
export interface SeenBatch {
  transactions: SeenTx[];
  matches: Match[];
  seenIn: SeenIn;
}

export interface EvmBatch {
  transactions: EvmTx[];
  seenIn: SeenIn;
}

/** One feature's share of watching a network. It may be shown the same thing any number of times. */
export interface ChainListener<S = SeenBatch> {
  inspect?(batch: S): Promise<Partial<Inspection>>;
  moved(tx: Tx, move: Move): Promise<void>;
  looked?(): void;
  needsBodies?(): boolean;
  watched?(most: number): Promise<WatchedItem[]>;
}

/** The share of a feature that acts on a network while its instance leads it, and inspects nothing. */
export interface Duty extends Pick<ChainListener, "moved"> {
  run(): Promise<unknown>;
}

/** A watcher that looks each transaction up once, however many features have watches. */
export function watcherOf(
  store: Store,
  network: NetworkName,
  listeners: ChainListener[],
): Watcher<SeenTx> {
  return joined(listeners, async (transactions, seenIn) => {
    return { transactions, seenIn, matches: await findMatches(store, network, transactions) };
  });
}

export function evmWatcherOf(listeners: ChainListener<EvmBatch>[]): Watcher<EvmTx> {
  return joined(listeners, async (transactions, seenIn) => ({ transactions, seenIn }));
}

function joined<T, S>(
  listeners: ChainListener<S>[],
  sightOf: (transactions: T[], seenIn: SeenIn) => Promise<S>,
): Watcher<T> {
  return {
    async inspect(transactions, seenIn) {
      const batch = await sightOf(transactions, seenIn);
      const inspections: Partial<Inspection>[] = [];
      for (const listener of listeners) inspections.push((await listener.inspect?.(batch)) ?? {});
      const records = inspections.flatMap(({ record }) => record ?? []);
      const record = async (tx: Tx): Promise<void> => {
        for (const one of records) await one(tx);
      };
      const undecided = inspections.flatMap((inspection) => inspection.undecided ?? []);
      return {
        record: records.length > 0 ? record : undefined,
        undecided,
        doubted: inspections.some(({ doubted }) => doubted),
      };
    },
    async moved(tx, move) {
      for (const listener of listeners) await listener.moved(tx, move);
    },
    looked() {
      for (const listener of listeners) listener.looked?.();
    },
    needsBodies: () => listeners.some((listener) => listener.needsBodies?.()),
    async watched(most) {
      const items: WatchedItem[] = [];
      for (const listener of listeners) items.push(...((await listener.watched?.(most)) ?? []));
      // Two phones may watch one vault.
      const distinct = [...new Map(items.map((item) => [nameOf(item), item])).values()];
      return distinct.sort((a, b) => rankOf(a) - rankOf(b));
    },
  };
}

function nameOf(item: WatchedItem): string {
  if ("txid" in item) return item.txid;
  return "outpoint" in item
    ? item.outpoint.toString("hex")
    : `script ${item.script.toString("hex")}`;
}

/** One question about a coin answers for all its triggers, and a script can only show a payment. */
const rankOf = (item: WatchedItem): number => ("outpoint" in item ? 0 : "txid" in item ? 1 : 2);
