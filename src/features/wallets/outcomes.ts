// What became of a wallet's own spend, by the history that is kept of the wallet.
import { ofOutpoint } from "../../core/chain/index/key-index.ts";
import type { BlockId } from "../../core/chain/sources/source.ts";
import { statusInBlocks } from "../../core/chain/tracker/evm.ts";
import type { Confirmed, Replaced, Unknown } from "../../core/chain/tracker/status.ts";
import type { Db, Store } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { outpointNamed, splitOutpoint } from "../../lib/bitcoin/transaction.ts";
import type { Hex } from "../../lib/evm/addresses.ts";
import type { EvmFacts } from "./facts.ts";
import { lookUp } from "./fingerprints.ts";
import { FEATURE } from "./parts.ts";
import { factsOf, type WalletTx, walletTransactions } from "./wallet-tx.ts";

/** `failed` is set when a Safe used its nonce for a call that did not succeed. */
export type ConfirmedSpend = Confirmed & { hash: string; failed?: boolean };

const blockOf = ({ block_hash, height }: WalletTx): BlockId => ({
  hash: block_hash as string,
  height: height as number,
});

/**
 * Undefined while it may still confirm. It is replaced once a transaction has confirmed that
 * conflicts with it, or with any of its ancestors.
 */
export async function outcomeOfBitcoinSpend(
  store: Store,
  wallet_id: number,
  txid: Hash,
  coins: string[],
): Promise<ConfirmedSpend | Replaced | undefined> {
  const [names, spends] = [new Set(coins), coins.map(outpointNamed)];
  const inputs = await lookUp(store, "wallet_inputs", spends.map(ofOutpoint));
  const spenders = inputs
    .filter((one) => one.wallet_id === wallet_id && names.has(one.coin))
    .map((one) => one.txid);
  const parents = spends.map((point) => splitOutpoint(point).txid);
  const rows = await walletTransactions(store.db)
    .where("hash", "in", [...new Set([txid, ...spenders, ...parents])])
    .where("wallet_id", "=", wallet_id)
    .execute();
  const mined = rows.filter(({ state }) => state === "confirmed");
  const own = mined.find(({ hash }) => hash === txid);
  if (own) return { state: "confirmed", block: blockOf(own), hash: txid };
  const rival = mined.find(({ hash }) => spenders.includes(hash));
  if (rival) return { state: "replaced", block: blockOf(rival), by: rival.hash };

  for (const { hash, state } of rows) {
    if (!parents.includes(hash) || state === "confirmed" || state === "pending") continue;
    const query = store.db.selectFrom("wallet_inputs").select("coin");
    const spent = await query.where((eb) => eb.and({ txid: hash, wallet_id })).execute();
    const itsCoins = spent.map(({ coin }) => coin);
    const outcome = await outcomeOfBitcoinSpend(store, wallet_id, hash, itsCoins);
    if (outcome?.state === "replaced") return outcome;
  }
  return undefined;
}

/** For a Safe's transaction whose nonce was used by `tip`. `digest` is the Safe's hash of it. */
export function outcomeOfSafeSpend(
  db: Db,
  { wallet_id, network }: Pick<WalletTx, "wallet_id" | "network">,
  digest: Hex,
  tip: BlockId,
): Promise<ConfirmedSpend | Replaced | Unknown> {
  return statusInBlocks<ConfirmedSpend>(db, { network, feature: FEATURE, tip }, async () => {
    const rows = await walletTransactions(db)
      .where("wallet_id", "=", wallet_id)
      .where("facts", "like", `%${digest}%`)
      .execute();
    for (const row of rows.filter((one) => one.network === network && one.state === "confirmed")) {
      const { safe } = factsOf(row) as EvmFacts;
      if (!safe?.executed.includes(digest)) continue;
      const failed = safe.failed.includes(digest);
      return { state: "confirmed", block: blockOf(row), hash: row.hash, failed };
    }
    return undefined;
  });
}
