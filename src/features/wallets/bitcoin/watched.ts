import type { WatchedItem } from "../../../core/chain/sources/source.ts";
import { asBuffer, type Db } from "../../../core/store/store.ts";
import { batches } from "../../../lib/batches.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import { outpointNamed } from "../../../lib/bitcoin/transaction.ts";
import { holdingsOf } from "./coins.ts";

/** A network's unspent coins and then its scripts, at most `most` of them. Cold wallets come first. */
export async function watchedItems(
  db: Db,
  network: NetworkName,
  most: number,
): Promise<WatchedItem[]> {
  const wallets = db.selectFrom("wallets").where("network", "=", network);
  const paid = await wallets
    .select(["id", "network", "handle"])
    .where(({ exists, selectFrom }) =>
      exists(selectFrom("wallet_coins").select("coin").whereRef("wallet_id", "=", "wallets.id")),
    )
    .orderBy("cold", "desc")
    .orderBy("id")
    .limit(most)
    .execute();
  const items: WatchedItem[] = [];
  for await (const some of batches(paid, 10)) {
    if (items.length >= most) break;
    for (const wallet of some) {
      for (const { coin } of await holdingsOf(db, wallet))
        items.push({ outpoint: outpointNamed(coin) });
    }
  }
  const scripts = await db
    .selectFrom("wallet_scripts")
    .select("script")
    .where("network", "=", network)
    .orderBy("wallet_id")
    .limit(Math.max(most - items.length, 0))
    .execute();
  return [...items, ...scripts.map(({ script }) => ({ script: asBuffer(script) }))].slice(0, most);
}
