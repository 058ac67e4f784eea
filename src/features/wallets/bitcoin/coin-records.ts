// Every coin that a wallet ever had, spent or not.
import type { Db } from "../../../core/store/store.ts";
import { inBatches } from "../../../lib/batches.ts";
import { LIVE_STATES } from "../wallet-tx.ts";

export interface CoinRecord {
  coin: string;
  sats: number;
  branch: number;
  position: number;
  script: Uint8Array;
}

function recordsOf(db: Db, walletId: number) {
  return (
    db
      .selectFrom("wallet_coins as own")
      // A cross join fixes SQLite's order.
      .crossJoin("wallet_scripts as payee")
      .whereRef("payee.wallet_id", "=", "own.wallet_id")
      .whereRef("payee.branch", "=", "own.branch")
      .whereRef("payee.position", "=", "own.position")
      .select(["own.coin", "own.sats", "own.branch", "own.position", "payee.script"])
      .where("own.wallet_id", "=", walletId)
  );
}

/** Those of these outpoints that were ever the wallet's. */
export function coinsNamed(db: Db, walletId: number, names: string[]): Promise<CoinRecord[]> {
  return inBatches(names, (batch) =>
    recordsOf(db, walletId).where("own.coin", "in", batch).execute(),
  );
}

export function coinsMadeBy(db: Db, walletId: number, txid: string): Promise<CoinRecord[]> {
  return recordsOf(db, walletId).where("own.txid", "=", txid).execute();
}

/** The payments to one address that have not been undone. */
export function paymentsTo(
  db: Db,
  wallet_id: number,
  address: { branch: number; position: number },
): Promise<{ txid: string; sats: number }[]> {
  return db
    .selectFrom("wallet_coins as own")
    .select(["txid", "sats"])
    .where((eb) => eb.and({ wallet_id, ...address }))
    .where(({ exists, selectFrom }) =>
      exists(
        selectFrom("wallet_transactions as maker")
          .select("hash")
          .whereRef("maker.hash", "=", "own.txid")
          .whereRef("maker.wallet_id", "=", "own.wallet_id")
          .where("state", "in", LIVE_STATES),
      ),
    )
    .execute();
}
