import type { Caller } from "../../core/accounts/index.ts";
import { itemsOfWatches } from "../../core/chain/index/key-index.ts";
import { unpackKeys } from "../../core/chain/index/keys.ts";
import { neglectedNetworks } from "../../core/chain/index/watches.ts";
import type { WatchedItem } from "../../core/chain/sources/source.ts";
import type { Db } from "../../core/store/store.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { type Millis, WEEK } from "../../lib/clock.ts";
import { openAlertsOf, visibleAlerts, visibleVaults } from "./views.ts";

/** Counting a million vaults for every open dashboard would hold up alerts. */
export const MOST_COUNTED = 1000;

export interface Census {
  vaults: number;
  phoneVaults: number;
  openAlerts: number;
  answeredAlerts: number;
  unwatchedNetworks: NetworkName[];
}

export async function censusOf(
  db: Db,
  caller: Caller,
  networks: NetworkName[],
  now: Millis,
): Promise<Census> {
  const vaults = visibleVaults(db, caller).clearSelect();
  const owners = await vaults.select("workspace_id").limit(MOST_COUNTED).execute();
  const alerts = openAlertsOf(db, caller).clearSelect().select("alerts.id").limit(MOST_COUNTED);
  const answered = await visibleAlerts(db, caller)
    .clearSelect()
    .select(["first_detected_at", "superseded_at"])
    .select(caller.visibility === "all" ? "answered_at as at" : "acknowledged_at as at")
    .orderBy("alerts.id", "desc")
    .limit(MOST_COUNTED)
    .execute();
  const unwatchedNetworks: NetworkName[] = [];
  for (const network of await neglectedNetworks(db, networks)) {
    const own = vaults.select("id").where("watches.network", "=", network).limit(1);
    if (await own.executeTakeFirst()) unwatchedNetworks.push(network);
  }
  return {
    vaults: owners.length,
    phoneVaults: owners.filter(({ workspace_id }) => workspace_id === null).length,
    openAlerts: (await alerts.execute()).length,
    answeredAlerts: answered.filter(
      ({ at, superseded_at, first_detected_at }) =>
        at && !superseded_at && now - first_detected_at < WEEK,
    ).length,
    unwatchedNetworks,
  };
}

function unspentWatches(db: Db, network: NetworkName) {
  return db
    .selectFrom("watches")
    .select("id")
    .where("network", "=", network)
    .where("purpose", "=", "vault")
    .where(({ not, exists, selectFrom }) =>
      not(
        exists(
          selectFrom("alerts")
            .select("alerts.id")
            .whereRef("watch_id", "=", "watches.id")
            .where((eb) => eb.and({ spend: "confirmed", hearsay: 0 })),
        ),
      ),
    );
}

/** What to ask a server about: the oldest unspent vaults first, so that newcomers cannot crowd them out. */
export async function watchedItems(
  db: Db,
  network: NetworkName,
  most: number,
): Promise<WatchedItem[]> {
  const ids = (await unspentWatches(db, network).orderBy("id").limit(most).execute()).map(
    ({ id }) => id,
  );
  return itemsOfWatches(db, ids, most);
}

/**
 * Every unspent vault's coins, and its triggers where those need not spend them. The Rewind app's
 * triggers spend their commitment, but the API takes any txids beside any coin.
 */
export async function subscribedItems(db: Db, network: NetworkName): Promise<WatchedItem[]> {
  const loose = await db
    .selectFrom("key_sets")
    .innerJoin("watches", "watches.id", "key_sets.watch_id")
    .select(["txids", "outpoints"])
    .where("watches.id", "in", unspentWatches(db, network))
    .where("watches.vault_id", "is not", null)
    .where("parent", "is", null)
    .execute();
  const triggers = loose.flatMap((set) => unpackKeys(set).txids).map((txid) => ({ txid }));
  return [...(await watchedItems(db, network, Number.MAX_SAFE_INTEGER)), ...triggers];
}
