import { ofOutpoint } from "../../../core/chain/index/key-index.ts";
import type { Store } from "../../../core/store/store.ts";
import {
  type Outpoint,
  outpointName,
  outpointNamed,
  splitOutpoint,
} from "../../../lib/bitcoin/transaction.ts";
import { lookUp } from "../../wallets/index.ts";
import type { Guarded } from "../guarded.ts";
import type { Fate } from "../rail.ts";

/** By the wallet's books: mined, or beaten to a coin by a transaction that was, or the child of such a loser. */
export async function fateOf(
  store: Store,
  wallet: Guarded,
  txid: string,
  spends: Outpoint[],
): Promise<Fate> {
  const { wallet_id } = wallet;
  const names = new Set(spends.map(outpointName));
  const inputs = await lookUp(store, "wallet_inputs", spends.map(ofOutpoint));
  const spenders = inputs
    .filter((one) => one.wallet_id === wallet_id && names.has(one.coin))
    .map((one) => one.txid);
  const parents = spends.map((point) => splitOutpoint(point).txid);
  const entries = await store.db
    .selectFrom("wallet_transactions")
    .select(["hash", "state", "height"])
    .where("hash", "in", [...new Set([txid, ...spenders, ...parents])])
    .where("wallet_id", "=", wallet_id)
    .execute();
  const mined = entries.filter(({ state }) => state === "confirmed");
  const winner =
    mined.find(({ hash }) => hash === txid) ?? mined.find(({ hash }) => spenders.includes(hash));
  if (winner)
    return {
      state: winner.hash === txid ? "confirmed" : "replaced",
      height: winner.height as number,
      hash: winner.hash,
    };

  for (const { hash, state } of entries) {
    if (!parents.includes(hash) || state === "confirmed" || state === "pending") continue;
    const query = store.db.selectFrom("wallet_inputs").select("coin");
    const coins = await query.where((eb) => eb.and({ txid: hash, wallet_id })).execute();
    const fate = await fateOf(
      store,
      wallet,
      hash,
      coins.map(({ coin }) => outpointNamed(coin)),
    );
    if (fate?.state === "replaced") return fate;
  }
  return undefined;
}
