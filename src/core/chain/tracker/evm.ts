// No EVM mempool is followed. A transaction is pending for as long as its nonce is unused, and
// this file says what became of it after that.
import { type Clock, MINUTE, type Millis, steadyNow } from "../../../lib/clock.ts";
import type { Hex } from "../../../lib/evm/addresses.ts";
import type { Db } from "../../store/store.ts";
import type { EvmClient } from "../evm-client.ts";
import { type Mined, receiptOf } from "../evm-sending.ts";
import { BlockTree } from "../follow/blocks.ts";
import type { BlockId } from "../sources/source.ts";
import { type Confirmed, hasMissedBlocks, type Replaced, type Unknown } from "./status.ts";

/** A provider may have a block well before its receipts. */
const RECEIPT_DELAY: Millis = 10 * MINUTE;

/** Finds an account's own transactions by their receipts. */
export class ReceiptTracker {
  readonly #client: EvmClient;
  readonly #clock: Clock;
  /** By the hash of a transaction's first version: since when none has had a receipt. */
  readonly #missingSince = new Map<Hex | undefined, Millis>();

  constructor(client: EvmClient, clock: Clock) {
    this.#client = client;
    this.#clock = clock;
  }

  /** `versions` are the hashes of one transaction at each price. Their nonce was used by `tip`. */
  async statusOf(
    versions: Hex[],
    tip: BlockId,
  ): Promise<(Confirmed & { receipt: Mined }) | Replaced | Unknown> {
    const [key, now] = [versions[0], steadyNow(this.#clock)];
    for (const hash of versions.toReversed()) {
      const receipt = await receiptOf(this.#client, hash);
      if (!receipt) continue;
      this.#missingSince.delete(key);
      const block = { hash: receipt.blockHash, height: receipt.blockNumber };
      return { state: "confirmed", block, receipt };
    }
    const since = this.#missingSince.get(key) ?? now;
    this.#missingSince.set(key, since);
    if (now - since < RECEIPT_DELAY) return { state: "unknown", because: "not looked yet" };
    this.#missingSince.delete(key);
    return { state: "replaced", by: null, block: tip };
  }
}

/**
 * For a call that anyone may submit, and so has no known hash. Its nonce was used by `tip`, and
 * `find` looks for it in what `feature` has stored of the blocks.
 */
export async function statusInBlocks<Found extends Confirmed>(
  db: Db,
  { network, feature, tip }: { network: string; feature: string; tip: BlockId },
  find: () => Promise<Found | undefined>,
): Promise<Found | Replaced | Unknown> {
  // Asked first, as a block that is read in between could hold the call.
  const missed = await hasMissedBlocks(db, network, feature);
  const found = await find();
  if (found) return found;
  return missed
    ? { state: "unknown", because: "gap" }
    : { state: "replaced", by: null, block: tip };
}

/** The best chain above a height, the oldest first. */
export function blocksAfter(db: Db, network: string, height: number): Promise<BlockId[]> {
  return new BlockTree(db, network).bestChainFrom(height + 1);
}

/** The highest scanned block below a height, or by a time. In light mode, heights are skipped. */
export async function lastHeightBefore(
  db: Db,
  network: string,
  bound: { height: number } | { time: Millis },
): Promise<number | undefined> {
  const query = db
    .selectFrom("blocks")
    .select("height")
    .where("network", "=", network)
    .where("scanned", "=", 1);
  const earlier =
    "height" in bound
      ? query.where("height", "<", bound.height)
      : query.where("added_at", "<=", bound.time);
  return (await earlier.orderBy("height", "desc").limit(1).executeTakeFirst())?.height;
}
