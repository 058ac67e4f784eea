import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { Millis } from "../../lib/clock.ts";
import type { Tx } from "../store/store.ts";
import type { BlockId, WatchedItem } from "./sources/source.ts";

/** Where transactions were seen. */
export interface SeenIn {
  /** The block that holds them, which need not be on the best chain. Absent for the mempool. */
  block?: BlockId | undefined;
  /** That block's timestamp, where it was read. */
  minedAt?: Millis | undefined;
  /** A height that the chain has reached, even if the cursor has not. */
  tipHeight?: number | undefined;
  /** Set when a look-back found them, so that new transactions can go first. */
  past?: boolean;
  /** Set when a source says that they are in `block`, and we have not scanned it to see. */
  hearsay?: boolean;
  /** Set for the mempool of a source that is well behind, and so may show what has long gone. */
  stale?: boolean;
}

export interface Inspection {
  /** Stores the effects of the transactions. For a block, this shares the cursor's transaction. */
  record?: ((tx: Tx) => Promise<void>) | undefined;
  /** Transactions that cannot be judged until they are shown again with their inputs. */
  undecided: Hash[];
  /** Asks for the block that a source named to be fetched and scanned, as proof. */
  doubted?: boolean;
}

/** A change of the best chain. */
export interface Move {
  /** Set when blocks were disconnected: the old tip's height, and the last height kept. */
  rewound?: { from: number; to: number } | undefined;
  connected: BlockId[];
}

/** Decides what transactions mean. It may be shown the same one any number of times. */
export interface Watcher<T> {
  inspect(transactions: T[], seenIn: SeenIn): Promise<Inspection>;
  moved(tx: Tx, move: Move): Promise<void>;
  /** Called after each poll of a source's tip or mempool. */
  looked(): void;
  /** Whether it has to see the outputs of mempool transactions, and not just their txids. */
  needsBodies?(): boolean;
  /**
   * The coins, triggers and scripts to probe, the cheapest first, and at most `most` for each
   * feature.
   */
  watched?(most: number): Promise<WatchedItem[]>;
  /** All that a source has to subscribe to. `isWhole` is unset when a feature failed to say. */
  subscriptions?(): Promise<{ items: WatchedItem[]; isWhole: boolean }>;
}
