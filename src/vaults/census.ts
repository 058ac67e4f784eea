import type { Caller } from "../accounts/index.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import type { Db } from "../store/store.ts";
import { openAlertsOf, visibleVaults } from "./views.ts";
import { neglectedNetworks } from "./watches.ts";

/** Counting a million vaults for every open dashboard would hold up alerts. */
export const MOST_COUNTED = 1000;

export interface Census {
  vaults: number;
  phoneVaults: number;
  openAlerts: number;
  unwatchedNetworks: NetworkName[];
}

export async function censusOf(db: Db, caller: Caller, networks: NetworkName[]): Promise<Census> {
  const vaults = visibleVaults(db, caller).clearSelect();
  const owners = await vaults.select("workspace_id").limit(MOST_COUNTED).execute();
  const alerts = openAlertsOf(db, caller).clearSelect().select("alerts.id").limit(MOST_COUNTED);
  const unwatchedNetworks: NetworkName[] = [];
  for (const network of await neglectedNetworks(db, networks)) {
    const own = vaults.select("id").where("watches.network", "=", network).limit(1);
    if (await own.executeTakeFirst()) unwatchedNetworks.push(network);
  }
  return {
    vaults: owners.length,
    phoneVaults: owners.filter(({ workspace_id }) => workspace_id === null).length,
    openAlerts: (await alerts.execute()).length,
    unwatchedNetworks,
  };
}
