import type { Server } from "../http/server.ts";
import { pruningLoop } from "../store/prune.ts";
import type { Context } from "../store/store.ts";
import { type AlertKind, alertPruner } from "./alerts.ts";
import { addAnswerPage, type PageParts } from "./answer-page.ts";
import { openAlertSender, type Ringer, reminderLoop } from "./reminding.ts";
import { addWarningRoutes } from "./warning-routes.ts";

export {
  ALERTS_KEPT_FOR,
  type AlertKind,
  type AlertState,
  acknowledge,
  end,
  endIfOver,
  firstDeliveries,
  nextReminderAt,
  openAlerts,
  plainWarning,
  type RaisedEvent,
  raise,
} from "./alerts.ts";
export type { WarningView } from "./warning-routes.ts";

export interface Alerts {
  ringOpen: Ringer;
  addRoutes(api: Server): void;
  addPage(server: Server): Promise<void>;
  run(): Promise<unknown>;
}

/** Reminds of the features' alerts, and takes their answers. */
export function setUpAlerts(parts: Context & PageParts, kinds: AlertKind[]): Alerts {
  return {
    ringOpen: openAlertSender(kinds),
    addRoutes: (api) => addWarningRoutes(api, parts, kinds),
    addPage: (server) => addAnswerPage(server, parts, kinds),
    run() {
      // Each kind has a loop of its own, so that one which fails holds up no other.
      const reminders = kinds.map((kind) => reminderLoop(parts, kind));
      const loops = [...reminders, pruningLoop(parts, kinds.map(alertPruner))];
      return Promise.all(loops.map((loop) => loop.run()));
    },
  };
}
