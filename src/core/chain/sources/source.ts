import type { Header } from "../../../lib/bitcoin/block.ts";
import type { Hash } from "../../../lib/bitcoin/bytes.ts";
import type { Outpoint, ScannedTx } from "../../../lib/bitcoin/transaction.ts";
import type { Millis } from "../../../lib/clock.ts";
import type { Finding } from "../../../lib/finding.ts";
import type { Urgency } from "../../net/scheduler.ts";
import type { PackageReport } from "../reception.ts";
import type { HistorySource } from "./history.ts";

export interface BlockId {
  hash: Hash;
  height: number;
}

/** Some servers find an old header only by its height. */
export interface OldBlock {
  height: number;
  urgency: Urgency;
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
  /** The same with its witnesses, for which there is only the source's word. */
  raw?: Buffer | undefined;
}

/** By default, estimates are for confirming within this many blocks, the least that a node will give. */
export const FEE_TARGET = 2;

/** So few triggers are looked up one by one, even when their vault's output is known. */
export const FEW_TRIGGERS = 3;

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

/** One thing to ask a server about: a coin's spender, a trigger, or a payment to a script. */
export type WatchedItem = { outpoint: Outpoint } | { txid: Hash } | { script: Buffer };

export function nameOfItem(item: WatchedItem): string {
  if ("txid" in item) return item.txid;
  return "outpoint" in item
    ? item.outpoint.toString("hex")
    : `script ${item.script.toString("hex")}`;
}

/** Some of a block's transactions, each of which came with a merkle proof. */
export interface ProvenBlock {
  header: Header;
  height: number;
  minedAt: Millis;
  transactions: (ScannedTx & { stripped: Buffer; raw: Buffer })[];
}

/** What is watched, for a source that shows only what it is asked about. */
export interface WatchList {
  /**
   * Everything, and the listed triggers of the `unwatchable` coins. `height` is the cursor's, and
   * `isWhole` is unset when a feature failed. Undefined until the source has shown its tip.
   */
  read(
    unwatchable: Outpoint[],
  ): Promise<{ items: WatchedItem[]; isWhole: boolean; height: number } | undefined>;
  onChange(listener: () => void): void;
  /** Resolves once their effects are stored. */
  mined(block: ProvenBlock, how: { past: boolean }): Promise<void>;
}

/** Something that a source cannot show. Users are told of it unless another source makes up for it. */
export interface Limit {
  /** Sources that have a limit of the same kind do not make up for each other. */
  kind: string;
  /** For the public health page, so it names nothing that is watched. */
  text: string;
  /** Whether it degrades health. */
  isProblem?: boolean;
  /** The vaults on which it is shown. A list names their coins, as `txid:vout`. */
  vaults?: "all" | "with bare triggers" | string[];
}

/** What a mempool holds of the first `asked` items of a list. */
export interface Probed {
  asked: number;
  txids: Hash[];
  /** Coins that it holds a spend of, which the server cannot name. */
  spentByUnknown: Outpoint[];
}

/** A spend from before the watch began. Without `block`, it is in the mempool. */
export interface PastSpend {
  tx: SeenTx;
  block?: BlockId | undefined;
}

/** Without `block`, it is in the mempool. Without `txid`, the server cannot name it. */
export interface TxLocation {
  txid: Hash | null;
  block: BlockId | undefined;
}

/**
 * The spends that have happened already, unless only reading blocks can tell. Then it is "replay",
 * or "unindexed" if the source would have nothing better to say of any other watch.
 */
export type LookBack = PastSpend[] | "replay" | "unindexed";

/** A node tells only that a coin is "absent", and not whether it ever existed. */
export type CoinState =
  { state: "confirmed" | "unconfirmed"; sats: bigint } | "spent" | "missing" | "absent";

/** What a source can push. It is all a hint to look now; polling stays as the backstop. */
export interface News {
  block(): void;
  entered(txids: Hash[]): void;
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
  /** How often to ask for the tip. */
  readonly tipPeriod: Millis;
  /** Whether requests have to wait for each other, by a budget or because the server throttles. */
  readonly isLimited?: boolean;

  tip(): Promise<Tip>;
  hashAt(height: number, urgency: Urgency): Promise<Hash | undefined>;
  /**
   * The hashes of some blocks from `height` up, in one request, and none above `tip`. They may come
   * from a cache, and so from a branch that the source has left. Empty if it cannot say.
   */
  hashesFrom?(height: number, tip: number, urgency: Urgency): Promise<Hash[]>;
  /** What `belfry doctor` should say of this kind of source in particular. */
  checkUp?(): Promise<Finding[]>;
}

/** A source of a Bitcoin network. */
export interface Source extends BlockSource {
  /** How often to ask for the mempool. */
  readonly mempoolPeriod: Millis;
  /** Whether it is a server of one's own, with no request budget. */
  readonly unmetered: boolean;
  readonly isLimited: boolean;
  /** Whether it is announcing transactions now. */
  readonly isPushing: boolean;
  /** The ways in which it can give a script's history, the best first. */
  readonly historySources: HistorySource[];

  /** `old` is given for a block that may be far below the tip. */
  header(hash: Hash, old?: OldBlock): Promise<Buffer | undefined>;
  transaction(txid: Hash, urgency?: Urgency): Promise<Buffer | undefined>;
  /** The spends of these keys that have happened already. */
  lookBack(keys: Keys, urgency?: Urgency): Promise<LookBack>;

  /** In sat/vB, to confirm within `blocks`. */
  feeRate(urgency?: Urgency, blocks?: number): Promise<number | undefined>;
  /** Returns the node's words if it refuses the transaction. */
  send(raw: Buffer, urgency?: Urgency): Promise<string | undefined>;
  /** Sends a parent and its child together. Undefined from a server that takes no packages. */
  sendPackage(raws: Buffer[], urgency?: Urgency): Promise<PackageReport | undefined>;
  /** Undefined too from a server that cannot tell. */
  pendingSpend(output: Outpoint, urgency?: Urgency): Promise<PendingSpend | undefined>;

  // A source offers one of these two.

  block?(hash: Hash, urgency: Urgency): Promise<Buffer | undefined>;
  /** Only the transactions that touch the `WatchList` that `listen` was given. */
  provenBlock?(block: BlockId, urgency: Urgency): Promise<ProvenBlock | undefined>;

  // It offers any of the capabilities below, or none.

  /**
   * Passes `take` every txid in the mempool, packed in a buffer that is reused. Returns how many
   * bytes the list took. Without it, a source can show that a transaction came, but not that it left.
   * A source with `provenBlock` lists only what is watched.
   */
  listMempool?(take: (txids: Buffer) => void): Promise<number>;
  /** The last few txids to have entered the mempool. Undefined from a server without that route. */
  recentTxids?(): Promise<Hash[] | undefined>;
  /** Asks after as many of these as is cheap to do each second. Undefined from a public server. */
  probe?(items: WatchedItem[]): Promise<Probed | undefined>;
  /** Present where whole mempool transactions are cheap. Those that have left are omitted. */
  mempoolTransactions?(txids: Hash[]): Promise<ScannedTx[]>;
  /** From a node: each output's confirmations, or undefined if it is not among the unspent. */
  unspent?(outputs: Outpoint[]): Promise<(number | undefined)[]>;
  /** The txids in the mempool that touch a script, from a server that has to be asked. */
  pendingPayments?(script: Buffer): Promise<Hash[]>;
  /** Whether a coin exists and is unspent, with its amount. */
  coin?(output: Outpoint): Promise<CoinState>;
  /** Whether it has a way to take a package. An empty one is sent to find out. */
  takesPackages?(): Promise<boolean>;
  /** From a server with an index: where a transaction is. */
  locate?(txid: Hash): Promise<TxLocation | undefined>;
  /** What has spent a transaction's outputs, by their index. Any beyond `vouts` may be left out. */
  outspends?(txid: Hash, vouts: number[]): Promise<(TxLocation | undefined)[]>;
  /** Pushes news, reconnecting as needed, until the tower stops. */
  listen?(news: News, watchList: WatchList): Promise<void>;
  /** The lowest fee rate that is being relayed, in sat/vB, from a source that has no estimate. */
  leastRate?(): number | undefined;
  /** How many blocks a look-back may read again, if fewer than a week's. */
  readonly replayDepth?: number;
  limits?(): Limit[];
}
