import type { Hash } from "../../../lib/bitcoin/bytes.ts";
import type { Outpoint, Output } from "../../../lib/bitcoin/transaction.ts";
import type { Millis } from "../../../lib/clock.ts";
import type { BlockId } from "./source.ts";

/** Of one script. A longer history would hold up every other wallet's rescan. */
export const MOST_TRANSACTIONS = 2000;

/** A transaction, or as much of it as a source can give. */
export interface Payment {
  txid: Hash;
  coinbase: boolean;
  spends: Outpoint[];
  /** By index. Those that the source does not give are holes. */
  outputs: (Output | undefined)[];
  /** The transaction with its witnesses, where the source gave that. */
  raw?: Buffer | undefined;
  /** From a source that lists only unspent coins: the rest of the transaction, which makes no coins. */
  context?: { inputs: Prevout[]; outputs: Output[] } | undefined;
}

/** The coin that an input spends, as far as it is known. */
export interface Prevout {
  script: Buffer | "taproot" | undefined;
  sats: bigint | undefined;
}

/** What one block holds, or without `block`, the mempool. */
export interface HistoryPage {
  payments: Payment[];
  block?: BlockId | undefined;
  minedAt?: Millis | undefined;
}

export interface HistoryQuery {
  scripts: Buffer[];
  /** Descriptors whose addresses from `next` on are not among the scripts. */
  ranges: { descriptor: string; next: number }[];
  /** Receives each script's history, the oldest first. */
  take(page: HistoryPage): Promise<void>;
  /** Told first of any script beyond those asked for that holds a coin, with its likely indexes. */
  beyond(script: Buffer, indexes: number[]): Promise<void>;
}

/** `partial` lacks the oldest transactions of a busy script. `coins` has only what is unspent. */
export type Coverage = "full" | "partial" | "coins";

/** One way to fetch the history of scripts. Its answers are not verified. */
export interface HistorySource {
  /** Lower is better: complete before coins only, and one's own node before a server. */
  readonly rank: number;
  /** How many scripts to ask about at once. */
  readonly appetite: number;
  /** Undefined when this server cannot do it. Other trouble throws. */
  fetchHistory(query: HistoryQuery): Promise<Coverage | undefined>;
}

const NO_TXID = Buffer.alloc(32);

function isCoinbase(spends: Outpoint[]): boolean {
  return spends.length === 1 && NO_TXID.compare(spends[0] as Outpoint, 0, 32) === 0;
}

/** A whole transaction. A coinbase spends nothing, though all of them name the same input. */
export function paymentOf(
  txid: Hash,
  spends: Outpoint[],
  outputs: Output[],
  raw?: Buffer,
): Payment {
  const coinbase = isCoinbase(spends);
  return { txid, coinbase, spends: coinbase ? [] : spends, outputs, raw };
}
