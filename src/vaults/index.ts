import type { Runtime } from "../base/loop.ts";
import type { Network } from "../bitcoin/networks.ts";
import { Follower } from "../chain/follower.ts";
import type { Source } from "../chain/source.ts";
import type { Topic } from "../notify/push/topic.ts";
import type { Store } from "../store/store.ts";
import { PUSH_TOPIC, pushTopic } from "./phones.ts";
import { Presence } from "./presence.ts";
import { VaultWatcher } from "./watcher.ts";

export type { AlertStory } from "./alert-routes.ts";
export { addAlertRoutes } from "./alert-routes.ts";
export { pruneAlerts } from "./alerts.ts";
export { addAnswerPage } from "./answer-page.ts";
export { censusOf, MOST_COUNTED } from "./census.ts";
export { addressFile } from "./commitments.ts";
export { reminderLoop, ringOpenAlerts } from "./reminders.ts";
export { importRewindFiles } from "./rewind-import.ts";
export { addRewindRoutes } from "./routes.ts";
export { addVaultRoutes } from "./vault-routes.ts";
export type { VaultView } from "./views.ts";
export { neglectedNetworks } from "./watches.ts";

export const vaultTopics: Record<string, Topic> = { [PUSH_TOPIC]: pushTopic };

export interface GuardParts extends Runtime {
  store: Store;
  network: Network;
  sources: Source[];
  withCommitments: boolean;
}

export interface Guard {
  follower: Follower;
  /** Runs until the tower stops. */
  run(): Promise<unknown>;
}

/** Sets up the watch over one network's vaults. */
export async function guardVaults(parts: GuardParts): Promise<Guard> {
  const network = parts.network.name;
  const watcher = new VaultWatcher({ ...parts, network, presence: () => presence });
  const follower = await Follower.open({ ...parts, watcher });
  const presence: Presence = new Presence({ ...parts, network, follower });
  return { follower, run: () => Promise.all([follower.run(), presence.loop.run()]) };
}
