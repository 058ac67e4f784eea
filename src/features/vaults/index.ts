import type { Follower } from "../../core/chain/follow/follower.ts";
import type { Topic } from "../../core/delivery/push/topic.ts";
import { PUSH_TOPIC, pushTopic } from "./phones.ts";
import { Presence } from "./presence.ts";
import { VaultWatcher, type WatcherParts } from "./watcher.ts";

export type { AlertStory } from "./alert-routes.ts";
export { addAlertRoutes } from "./alert-routes.ts";
export { pruneAlerts } from "./alerts.ts";
export { vaultAlerts } from "./announcements.ts";
export { censusOf, MOST_COUNTED } from "./census.ts";
export { addressFile } from "./commitments.ts";
export { chargeCaller } from "./quota.ts";
export { type Remark, type Responder, remarkView } from "./responder.ts";
export { importRewindFiles } from "./rewind-import.ts";
export { addRewindRoutes } from "./routes.ts";
export { addVaultRoutes } from "./vault-routes.ts";
export { openAlertsOf, type VaultView } from "./views.ts";
export type { Ring } from "./watcher.ts";
export { addBell, createVault, deleteVault } from "./workspace-vaults.ts";

export const vaultTopics: Record<string, Topic> = { [PUSH_TOPIC]: pushTopic };

export interface GuardParts extends Omit<WatcherParts, "presence"> {
  /** It is made from the lookouts, and so comes later. */
  follower(): Follower;
}

/** Sets up the watch over one network's vaults. It runs until the tower stops. */
export function guardVaults(parts: GuardParts): { listener: VaultWatcher; run(): Promise<void> } {
  const presence = new Presence(parts);
  return { listener: new VaultWatcher({ ...parts, presence }), run: () => presence.loop.run() };
}
