import type { Selectable } from "kysely";
import { requestLookBacks } from "../../../core/chain/follow/lookback-queue.ts";
import { ofOutpoint } from "../../../core/chain/index/key-index.ts";
import type { Payment } from "../../../core/chain/sources/history.ts";
import type { Schema } from "../../../core/store/schema.ts";
import type { Tx } from "../../../core/store/store.ts";
import { groupBy } from "../../../lib/batches.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import { outpointName, outpointNamed } from "../../../lib/bitcoin/transaction.ts";
import { lookUp, type Reader } from "../fingerprints.ts";
import { walletsById } from "../wallet.ts";

/** Anyone can send a wallet dust, so its look-backs wait behind those of vaults. */
const LOOK_BACK_COST = 500;
const COINS_PER_LOOK_BACK = 10;

export type Coin = Selectable<Schema["wallet_coins"]>;

/** `payment` spends a coin that `txid` made for the wallet, or that `txid` spends as well. */
export interface Spend {
  wallet_id: number;
  txid: string;
  payment: Payment;
}

export async function findSpends(
  reader: Reader,
  table: "wallet_coins" | "wallet_inputs",
  network: NetworkName,
  payments: Payment[],
): Promise<Spend[]> {
  const found = await lookUp(
    reader,
    table,
    payments.flatMap(({ spends }) => spends.map(ofOutpoint)),
  );
  if (found.length === 0) return [];
  // The test networks can share transactions.
  const wallets = await walletsById(
    reader.db,
    found.map(({ wallet_id }) => wallet_id),
  );
  const rows = found.filter(({ wallet_id }) => wallets.get(wallet_id)?.network === network);
  const suspects = groupBy(rows, ({ fingerprint }) => fingerprint);
  return payments.flatMap((payment) =>
    payment.spends.flatMap((point) =>
      (suspects.get(ofOutpoint(point)) ?? [])
        .filter(({ coin }) => coin === outpointName(point))
        .map(({ wallet_id, txid }) => ({ wallet_id, txid, payment })),
    ),
  );
}

/** A coin that was learnt out of turn may have been spent in what was scanned before. */
export async function lookBackOn(tx: Tx, network: NetworkName, coins: Coin[]): Promise<void> {
  const inputs = await lookUp(
    tx,
    "wallet_inputs",
    coins.map(({ fingerprint }) => fingerprint),
  );
  const spent = new Set(inputs.map(({ wallet_id, coin }) => `${wallet_id} ${coin}`));
  const unspent = coins.filter(({ wallet_id, coin }) => !spent.has(`${wallet_id} ${coin}`));
  const points = [...new Set(unspent.map(({ coin }) => coin))].map(outpointNamed);
  const watches = Array.from(
    { length: Math.ceil(points.length / COINS_PER_LOOK_BACK) },
    (_, n) => ({
      txids: [],
      outpoints: points.slice(n * COINS_PER_LOOK_BACK, (n + 1) * COINS_PER_LOOK_BACK),
    }),
  );
  await requestLookBacks(tx, [{ network, watches, spent: LOOK_BACK_COST }]);
}
