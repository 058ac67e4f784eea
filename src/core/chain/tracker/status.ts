// The tracker says where a transaction stands, on Bitcoin and on EVM chains. This file has the
// statuses, and decides what counts as confirmed. `mempool.ts` and `evm.ts` judge the rest.
import type { Db } from "../../store/store.ts";
import { owesBlocks } from "../backlog.ts";
import { BlockTree } from "../follow/blocks.ts";
import type { BlockId } from "../sources/source.ts";

export interface Confirmed {
  state: "confirmed";
  block: BlockId;
}

/** Another transaction has taken its coins or its nonce, in `block` at the latest. */
export interface Replaced {
  state: "replaced";
  /** Null if the other transaction is not known. */
  by: string | null;
  block: BlockId;
}

export interface Unknown {
  state: "unknown";
  because: "gap" | "not looked yet" | "blind";
}

export type TxStatus =
  | Confirmed
  | Replaced
  /** `height` is the chain's when it was last known to be there. `isBack` follows an absence. */
  | { state: "mempool" | "rival branch"; height: number; isBack: boolean }
  | { state: "dropped" }
  | Unknown;

/** The last block of the best chain that has been scanned. */
export function tipOf(db: Db, network: string): Promise<BlockId | undefined> {
  return new BlockTree(db, network).tip();
}

/** Zero before the first block. */
export async function tipHeightOf(db: Db, network: string): Promise<number> {
  return (await tipOf(db, network))?.height ?? 0;
}

/** The confirmations of a transaction at `height`. One that is not in a block has none. */
export function depthAt(tip: number, height: number | null): number {
  return height === null ? 0 : Math.max(tip - height + 1, 1);
}

/**
 * The confirmation that a block gives its transactions, if it is on the best chain. For a block
 * from before Belfry's first, there is only a source's word.
 */
export async function confirmationIn(
  db: Db,
  network: string,
  { hash, height }: BlockId,
): Promise<Confirmed | undefined> {
  const tree = new BlockTree(db, network);
  const stored = await tree.find(hash);
  const counts = stored ? stored.active : height < ((await tree.floor())?.height ?? 0);
  if (!counts) return undefined;
  return { state: "confirmed", block: { hash, height: stored?.height ?? height } };
}

/** Which branch a block is on. Undefined if it was never read in its turn. */
export async function branchOf(
  db: Db,
  network: string,
  hash: string,
): Promise<"best" | "side" | undefined> {
  const stored = await new BlockTree(db, network).find(hash);
  return stored && (stored.active ? "best" : "side");
}

/** A subquery for the hashes of the best chain's blocks. */
export function bestChainOf(db: Db, network: string) {
  return db
    .selectFrom("blocks")
    .select("blocks.hash")
    .where("blocks.network", "=", network)
    .where("blocks.active", "=", 1);
}

/** Whether a feature has yet to see some block. Until it has, it may not conclude from an absence. */
export async function hasMissedBlocks(db: Db, network: string, feature: string): Promise<boolean> {
  const gaps = await new BlockTree(db, network).gaps();
  return gaps.length > 0 || owesBlocks(db, network, feature);
}
