import type { Db } from "../../../core/store/store.ts";
import { inBatches } from "../../../lib/batches.ts";
import { LIVE_STATES } from "../wallet-tx.ts";

/** Those of these wallets that hold a coin which no block has spent. It stops at each one's first. */
export async function fundedAmong(db: Db, ids: number[]): Promise<Set<number>> {
  const funded = db
    .selectFrom("wallets")
    .select("id")
    .where(({ exists, selectFrom }) =>
      exists(
        selectFrom("wallet_coins as own")
          // A cross join fixes SQLite's order.
          .crossJoin("wallet_transactions as maker")
          .select("own.coin")
          .whereRef("own.wallet_id", "=", "wallets.id")
          .whereRef("maker.hash", "=", "own.txid")
          .whereRef("maker.wallet_id", "=", "own.wallet_id")
          .where("maker.state", "in", LIVE_STATES)
          .where((eb) =>
            eb.not(
              eb.exists(
                eb
                  .selectFrom("wallet_inputs as input")
                  .crossJoin("wallet_transactions as spender")
                  .select("input.coin")
                  .whereRef("input.fingerprint", "=", "own.fingerprint")
                  .whereRef("input.wallet_id", "=", "own.wallet_id")
                  .whereRef("input.coin", "=", "own.coin")
                  .whereRef("spender.hash", "=", "input.txid")
                  .whereRef("spender.wallet_id", "=", "input.wallet_id")
                  .where("spender.state", "=", "confirmed"),
              ),
            ),
          ),
      ),
    );
  const rows = await inBatches(ids, (batch) => funded.where("id", "in", batch).execute(), 20);
  return new Set(rows.map(({ id }) => id));
}
