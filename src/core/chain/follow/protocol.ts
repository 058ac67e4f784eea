import type { Header } from "../../../lib/bitcoin/block.ts";
import type { Hash } from "../../../lib/bitcoin/bytes.ts";
import type { Network } from "../../../lib/bitcoin/networks.ts";
import type { Millis } from "../../../lib/clock.ts";
import type { Urgency } from "../../net/scheduler.ts";
import type { BlockId, BlockSource } from "../sources/source.ts";

/** A Bitcoin network, or an EVM chain. Without `consensus`, every block counts as the same work. */
export interface Chain extends Pick<Network, "consensus"> {
  name: string;
}

export interface WholeBlock<T> {
  header: Header;
  /** By the block's own timestamp. */
  minedAt: Millis;
  transactions: T[];
}

export class WrongNetworkError extends Error {}

/** All that following blocks needs to know of a kind of chain, with sources `S` and transactions `T`. */
export interface Protocol<S extends BlockSource, T> {
  /** More blocks than a race between servers explains. */
  readonly staleBlocks: number;
  /**
   * How long without a block shows that a source is stuck. Undefined on a chain that mines only on
   * demand.
   */
  readonly stallAfter: Millis | undefined;
  /** Throws `WrongNetworkError` for a source that is on another chain. */
  identify(source: S): Promise<void>;
  /** Whether a source's blocks hold only what it was asked to watch. */
  filters?(source: S): boolean;
  /** Both are checked as far as the chain allows. Undefined if the source says that it has none. */
  block(source: S, block: BlockId, urgency: Urgency): Promise<WholeBlock<T> | undefined>;
  header(source: S, hash: Hash): Promise<Header | undefined>;
}
