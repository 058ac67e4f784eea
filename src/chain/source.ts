import type { Millis } from "../base/clock.ts";
import type { Finding } from "../base/finding.ts";
import type { Hash } from "../bitcoin/bytes.ts";
import type { Outpoint, ScannedTx } from "../bitcoin/transaction.ts";
import type { Urgency } from "../net/budget.ts";
import type { Archive } from "./archive.ts";
import type { PackageReport } from "./reception.ts";

export interface BlockId {
  hash: Hash;
  height: number;
}

export interface Tip extends BlockId {
  /** Set while the source knows of later blocks that it does not have yet. */
  syncingTo?: number | undefined;
}

/** A transaction as a source showed it. A list of txids comes without `spends`. */
export interface SeenTx {
  txid: Hash;
  spends?: Outpoint[] | undefined;
  /** From a block, or a whole transaction: the bytes that its txid covers. */
  stripped?: Buffer | undefined;
}

/** Estimates are for confirming within this many blocks, the least that a node will give. */
export const FEE_TARGET = 2;

/** A transaction in a mempool. Its fee and size count its descendants, where the source can. */
export interface PendingSpend {
  txid: Hash;
  fee: bigint;
  vsize: number;
}

/** What a watch waits for: any of these transactions, or any spend of these outputs. */
export interface Keys {
  txids: Hash[];
  outpoints: Outpoint[];
}

/** A spend from before the watch began. Without `block`, it is in the mempool. */
export interface PastSpend {
  tx: SeenTx;
  block?: BlockId | undefined;
}

/** Without `block`, it is in the mempool. Without `txid`, the server cannot name it. */
export interface Whereabouts {
  txid: Hash | null;
  block: BlockId | undefined;
}

/**
 * The spends that have happened already, unless only reading blocks can tell. Then it is "replay",
 * or "unindexed" if the source would have nothing better to say of any other watch.
 */
export type LookBack = PastSpend[] | "replay" | "unindexed";

/** What a source can push. It is all a hint to look now; polling stays as the backstop. */
export interface News {
  block(): void;
  entered(transactions: SeenTx[]): void;
  left(txids: Hash[]): void;
  /** Some news may have been lost. */
  interrupted(): void;
}

/**
 * One server's view of one chain. A source only fetches and relays, and is not trusted.
 * `undefined` always means that the server said "I don't have it". Every other trouble throws.
 */
export interface BlockSource {
  /** Safe to show to anyone: it holds no credentials and no path. */
  readonly name: string;
  readonly tipPeriod: Millis;

  tip(): Promise<Tip>;
  hashAt(height: number, urgency: Urgency): Promise<Hash | undefined>;
  /** What `belfry doctor` should say of this kind of source in particular. */
  checkUp?(): Promise<Finding[]>;
}

/** A source of a Bitcoin network. */
export interface Source extends BlockSource {
  readonly mempoolPeriod: Millis;
  /** Set when it costs no budget to fetch the mempool's transactions one by one. */
  readonly unmetered?: boolean;
  /** The ways in which it may know the past of a script, the best first. */
  readonly archives: Archive[];

  header(hash: Hash): Promise<Buffer | undefined>;
  block(hash: Hash, urgency: Urgency): Promise<Buffer | undefined>;
  /** Every txid in the mempool. The items are not validated: there are too many. */
  mempool(): Promise<unknown[]>;
  transaction(txid: Hash): Promise<Buffer | undefined>;
  lookBack(keys: Keys): Promise<LookBack>;

  /** In sat/vB. */
  feeRate(): Promise<number | undefined>;
  /** Returns the node's words if it refuses the transaction. */
  send(raw: Buffer): Promise<string | undefined>;
  /** Sends a parent and its child together. Undefined from a server that takes no packages. */
  sendPackage(raws: Buffer[]): Promise<PackageReport | undefined>;
  /** Undefined too from a server that cannot tell. */
  pendingSpend(output: Outpoint): Promise<PendingSpend | undefined>;

  /** Present where whole mempool transactions are cheap. Those that have left are omitted. */
  mempoolTransactions?(txids: Hash[]): Promise<ScannedTx[]>;
  /** From a node: each output's confirmations, or undefined if it is not among the unspent. */
  unspent?(outputs: Outpoint[]): Promise<(number | undefined)[]>;
  /** From a server with an index: where a transaction is, and what has spent each of its outputs. */
  locate?(txid: Hash): Promise<Whereabouts | undefined>;
  outspends?(txid: Hash): Promise<(Whereabouts | undefined)[]>;
  /** Pushes news, reconnecting as needed, until the tower stops. */
  listen?(news: News): Promise<void>;
}
