import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { EvmTx } from "../../lib/evm/blocks.ts";
import type { Store, Tx } from "../store/store.ts";
import { findMatches, type Match } from "./index/key-index.ts";
import type { SeenTx, WatchedItem } from "./sources/source.ts";
import type { Move, Scene, Verdict, Watcher } from "./watcher.ts";

/** Transactions, with those among them that trip a watch of any purpose. */
export interface Sight {
  transactions: SeenTx[];
  matches: Match[];
  scene: Scene;
}

export interface EvmSight {
  transactions: EvmTx[];
  scene: Scene;
}

/** One feature's share of watching a network. It may be shown the same thing any number of times. */
export interface Lookout<S = Sight> {
  inspect?(sight: S): Promise<Partial<Verdict>>;
  moved(tx: Tx, move: Move): Promise<void>;
  looked?(): void;
  needsBodies?(): boolean;
  watched?(most: number): Promise<WatchedItem[]>;
}

/** The share of a feature that acts on a network while its instance leads it, and inspects nothing. */
export interface Duty extends Pick<Lookout, "moved"> {
  run(): Promise<unknown>;
}

/** A watcher that looks each transaction up once, however many features have watches. */
export function watcherOf(
  store: Store,
  network: NetworkName,
  lookouts: Lookout[],
): Watcher<SeenTx> {
  return joined(lookouts, async (transactions, scene) => {
    return { transactions, scene, matches: await findMatches(store, network, transactions) };
  });
}

export function evmWatcherOf(lookouts: Lookout<EvmSight>[]): Watcher<EvmTx> {
  return joined(lookouts, async (transactions, scene) => ({ transactions, scene }));
}

function joined<T, S>(
  lookouts: Lookout<S>[],
  sightOf: (transactions: T[], scene: Scene) => Promise<S>,
): Watcher<T> {
  return {
    async inspect(transactions, scene) {
      const sight = await sightOf(transactions, scene);
      const verdicts: Partial<Verdict>[] = [];
      for (const lookout of lookouts) verdicts.push((await lookout.inspect?.(sight)) ?? {});
      const records = verdicts.flatMap(({ record }) => record ?? []);
      const record = async (tx: Tx): Promise<void> => {
        for (const one of records) await one(tx);
      };
      const undecided = verdicts.flatMap((verdict) => verdict.undecided ?? []);
      return {
        record: records.length > 0 ? record : undefined,
        undecided,
        doubted: verdicts.some(({ doubted }) => doubted),
      };
    },
    async moved(tx, move) {
      for (const lookout of lookouts) await lookout.moved(tx, move);
    },
    looked() {
      for (const lookout of lookouts) lookout.looked?.();
    },
    needsBodies: () => lookouts.some((lookout) => lookout.needsBodies?.()),
    async watched(most) {
      const items: WatchedItem[] = [];
      for (const lookout of lookouts) items.push(...((await lookout.watched?.(most)) ?? []));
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
