import { existsSync } from "node:fs";
import { neglectedNetworks } from "../../core/chain/index/watches.ts";
import type { Topic } from "../../core/delivery/push/topic.ts";
import type { Feature } from "../../core/feature.ts";
import type { Context } from "../../core/store/store.ts";
import { addAlertRoutes } from "./alert-routes.ts";
import { inspect, pruneAlerts } from "./alerts.ts";
import { vaultAlerts } from "./announcements.ts";
import { addCardRoutes } from "./card-routes.ts";
import { subscribedItems, watchedItems } from "./census.ts";
import { addressFile } from "./commitments.ts";
import { PUSH_TOPIC, pushTopic } from "./phones.ts";
import { followMove, spendPresence } from "./presence.ts";
import { rehearseSpends, vaultProtection } from "./protection.ts";
import type { ImportParts } from "./rewind-import.ts";
import { importRewindFiles } from "./rewind-import.ts";
import type { RouteParts } from "./routes.ts";
import { addRewindRoutes } from "./routes.ts";
import type { VaultParts } from "./vault-routes.ts";
import { addVaultRoutes } from "./vault-routes.ts";

export { chargeCaller } from "./admission.ts";
export { type AlertStory, answerIncident } from "./alert-routes.ts";
export { alertRaiser, type RaiseAlerts } from "./alerts.ts";
export { censusOf, MOST_COUNTED } from "./census.ts";
export { devicesOf, knownOfVault } from "./groups.ts";
export { languagesOf } from "./phones.ts";
export { type Remark, type Responder, remarkView } from "./responder.ts";
export { openAlertsOf, type VaultView } from "./views.ts";
export { addKeylessWatch, createVault, deleteVault } from "./workspace-vaults.ts";

export const vaultTopics: Record<string, Topic> = { [PUSH_TOPIC]: pushTopic };

/** Watches vaults for the Rewind app and for workspaces, and alerts when one is opened. */
export function vaults(parts: Context & VaultParts & RouteParts & ImportParts): Feature {
  const { store, log, networks, folder, responder, withCommitments } = parts;
  return {
    name: "vaults",
    async prepare() {
      await importRewindFiles(parts);
      for (const network of await neglectedNetworks(store.db, networks))
        log.warn(`Vaults are registered on ${network}, but it is off, so they are not watched.`);
      for (const network of withCommitments ? networks : []) {
        const path = addressFile(folder, network);
        if (!existsSync(path))
          log.warn(`New ${network} vaults are refused until ${path} lists addresses.`);
      }
    },
    routes(api) {
      addVaultRoutes(api, parts);
      addCardRoutes(api, parts);
      addAlertRoutes(api, parts);
    },
    pages: (server) => addRewindRoutes(server, parts),
    alerts: [vaultAlerts(responder)],
    protection: (scope) => vaultProtection(scope, responder),
    rehearse: (party) => rehearseSpends(store, party),
    pruners: [pruneAlerts],
    onBitcoin(chain) {
      chain.track(spendPresence({ ...chain, responder }));
      return {
        inspect: (batch) => inspect({ ...chain, responder, withCommitments }, batch),
        moved: (tx, move) => followMove(tx, chain.network, move, chain.clock.now()),
        watched: (most) => watchedItems(store.db, chain.network, most),
        subscriptions: () => subscribedItems(store.db, chain.network),
      };
    },
  };
}
