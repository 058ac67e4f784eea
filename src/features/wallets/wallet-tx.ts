import type { Selectable } from "kysely";
import type { BlockId } from "../../core/chain/sources/source.ts";
import { parseColumn } from "../../core/store/columns.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Db } from "../../core/store/store.ts";
import type { Millis } from "../../lib/clock.ts";
import { type Facts, factsSchema } from "./facts.ts";
import type { Wallet } from "./wallet.ts";

/** One transaction in one wallet's history. */
export type WalletTx = Omit<Selectable<Schema["wallet_transactions"]>, "id">;

export type WalletTxKey = Pick<WalletTx, "wallet_id" | "hash">;

export const keyOf = ({ wallet_id, hash }: WalletTxKey): string => `${wallet_id} ${hash}`;

export const factsOf = ({ facts }: Pick<WalletTx, "facts">): Facts =>
  parseColumn(factsSchema, facts, "wallet_transactions.facts");

/** The states of a transaction that has not been undone. */
export const LIVE_STATES = ["pending", "confirmed"] as const;

export function isLive(walletTx: Pick<WalletTx, "state"> | undefined): boolean {
  return walletTx?.state === "pending" || walletTx?.state === "confirmed";
}

export interface TxChange {
  wallet: Wallet;
  before: WalletTx | undefined;
  after: WalletTx;
  /** The parsed facts of `after`. */
  facts: Facts;
}

/** Where a transaction was seen. */
export interface SeenAt {
  block: BlockId | undefined;
  minedAt: Millis | undefined;
  onBestChain: boolean;
  /** Set for the mempool of a source that is well behind. */
  stale: boolean;
}

type Seen = Pick<WalletTx, "wallet_id" | "network" | "hash" | "news" | "signed" | "facts">;

/**
 * A wallet's transaction after it has been seen in `place`. Only the best chain overrules a block.
 */
export function sighted(
  before: WalletTx | undefined,
  seen: Seen,
  place: SeenAt,
  now: Millis,
): WalletTx {
  const { block, minedAt, onBestChain, stale } = place;
  const evm = factsOf(seen).kind === "evm";
  const overruled = before?.state === "confirmed" ? !onBestChain : stale && !isLive(before);
  // On an EVM chain, what a transaction does depends on its block.
  if (before && overruled && evm) return before;
  if (before && overruled) {
    // A spend was taken for history on a source's word, but its block turns out to be on a new branch.
    const isNews = seen.signed && seen.news && block && block.hash === before.block_hash;
    return { ...before, news: isNews ? 1 : before.news, signed: seen.signed, facts: seen.facts };
  }
  const shown = onBestChain || evm ? block : undefined;
  return {
    ...seen,
    news: before?.news || seen.news,
    state: onBestChain ? "confirmed" : "pending",
    block_hash: shown?.hash ?? null,
    height: shown?.height ?? null,
    at: (shown && minedAt) ?? before?.at ?? now,
    replaced_by: null,
  };
}

export const walletTransactions = (db: Db) => db.selectFrom("wallet_transactions").selectAll();
