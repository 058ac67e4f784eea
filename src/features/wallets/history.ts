import { sql } from "kysely";
import { tipHeightOf } from "../../core/chain/tracker/status.ts";
import type { Db } from "../../core/store/store.ts";
import { groupBy } from "../../lib/batches.ts";
import { type Millis, SECOND, waitAtMost } from "../../lib/clock.ts";
import { knownToken, learnTokens } from "./evm/tokens.ts";
import { labelsOf } from "./labels/store.ts";
import type { WalletParts } from "./parts.ts";
import { type TransactionView, viewTransaction } from "./transaction-view.ts";
import type { Wallet } from "./wallet.ts";
import { LIVE_STATES, type WalletTx } from "./wallet-tx.ts";

/**
 * How long to wait for tokens' symbols. If the chain does not answer, history is shown without
 * them.
 */
const SYMBOL_PATIENCE: Millis = 2 * SECOND;

export interface Stretch {
  since: Millis;
  /** Whether to include what was replaced, dropped or reorged. */
  undone: boolean;
  /** The id of the last transaction on the page before. */
  cursor?: number | undefined;
  limit: number;
}

/**
 * A wallet's transactions, the newest first. History is learnt in any order, so ids only break
 * ties.
 */
export function transactionsOf(
  db: Db,
  wallet: Pick<Wallet, "id">,
  { since, undone, cursor, limit }: Stretch,
): Promise<(WalletTx & { id: number })[]> {
  const order = sql`at, coalesce(height, 0), id`;
  return db
    .selectFrom("wallet_transactions")
    .selectAll()
    .where("wallet_id", "=", wallet.id)
    .where("at", ">=", since)
    .$if(!undone, (query) => query.where("state", "in", LIVE_STATES))
    .$if(cursor !== undefined, (query) =>
      query.where(
        sql<boolean>`(${order}) < (select ${order} from wallet_transactions where id = ${cursor} and wallet_id = ${wallet.id})`,
      ),
    )
    .orderBy("at", "desc")
    .orderBy(sql`coalesce(height, 0)`, "desc")
    .orderBy("id", "desc")
    .limit(limit)
    .execute();
}

async function addLabels(
  db: Db,
  wallet: Wallet,
  views: Extract<TransactionView, { valueSats: string }>[],
): Promise<void> {
  const ofTx = await labelsOf(
    db,
    wallet,
    "tx",
    views.map(({ hash }) => hash),
  );
  const ofAddress = await labelsOf(
    db,
    wallet,
    "addr",
    views.map(({ toAddress }) => toAddress),
  );
  for (const view of views) view.label = ofTx(view.hash) ?? ofAddress(view.toAddress);
}

/** Transactions as the API shows them, with their labels and their tokens' symbols. */
export async function viewTransactions(
  parts: WalletParts,
  wallet: Wallet,
  walletTxs: WalletTx[],
): Promise<TransactionView[]> {
  const tips = new Map<string, number>();
  for (const network of new Set(walletTxs.map((walletTx) => walletTx.network))) {
    tips.set(network, await tipHeightOf(parts.store.db, network));
  }
  const views = walletTxs.map((walletTx) =>
    viewTransaction(wallet, walletTx, tips.get(walletTx.network) ?? 0),
  );
  await addLabels(
    parts.store.db,
    wallet,
    views.filter((view) => "valueSats" in view),
  );
  const byChain = groupBy(
    views.filter((view) => "valueWei" in view),
    ({ network }) => network,
  );
  for (const evmClient of parts.evmClients) {
    const own = byChain.get(evmClient.name) ?? [];
    const tokens = own.flatMap(({ decodedData, tokenTransfers }) =>
      [decodedData ?? {}, ...tokenTransfers].flatMap(({ tokenAddress }) => tokenAddress ?? []),
    );
    await waitAtMost(parts.clock, SYMBOL_PATIENCE, learnTokens(evmClient, tokens));
    for (const { txType, decodedData, tokenTransfers } of own) {
      if (decodedData && txType === "erc20_transfer") {
        decodedData.tokenSymbol = knownToken(evmClient, decodedData.tokenAddress ?? "")?.symbol;
      }
      for (const transfer of tokenTransfers) {
        const info = knownToken(evmClient, transfer.tokenAddress);
        Object.assign(transfer, { tokenSymbol: info?.symbol, tokenDecimals: info?.decimals });
      }
    }
  }
  return views;
}
