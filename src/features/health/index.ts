import type { Feature } from "../../core/feature.ts";
import type { Routes } from "../../core/net/outbound.ts";
import { faultWarning } from "./faults.ts";
import { heartbeatLoop, writeProbeLoop } from "./heartbeat.ts";
import type { IntegrityCheck } from "./integrity.ts";
import { addLagRoute, pruneLag } from "./lag.ts";
import type { HealthRouteParts } from "./routes.ts";
import { addHealthRoutes } from "./routes.ts";
import type { SelfWatchParts } from "./self-watch.ts";
import { selfWatchLoop } from "./self-watch.ts";

export { assess, type Health, type HealthParts, isDeliveryProblem } from "./assessment.ts";
export { IntegrityCheck } from "./integrity.ts";
export type { LagHistory } from "./lag.ts";
export { Metrics } from "./metrics.ts";
export { Reports } from "./reports.ts";

interface Parts {
  integrity: IntegrityCheck;
  routes: Routes;
  heartbeatUrl?: URL | undefined;
}

/**
 * Reports whether the tower can see its chains and deliver alerts, and tells its owner when it
 * cannot.
 */
export function health(parts: Parts & HealthRouteParts & SelfWatchParts): Feature {
  const { store, integrity, heartbeatUrl, routes } = parts;
  return {
    name: "health",
    routes: (api) => addLagRoute(api, parts),
    pages: (server) => addHealthRoutes(server, parts),
    alerts: [faultWarning],
    workers: () => [
      selfWatchLoop(parts),
      integrity.loop,
      writeProbeLoop(parts, store),
      ...(heartbeatUrl ? [heartbeatLoop(parts, heartbeatUrl, routes.usual)] : []),
    ],
    pruners: [pruneLag],
  };
}
