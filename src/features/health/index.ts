export { assess, type Health, type HealthParts } from "./assessment.ts";
export { heartbeatLoop, writeProbeLoop } from "./heartbeat.ts";
export { IntegrityCheck } from "./integrity.ts";
export { addLagRoute, type LagHistory, pruneLag } from "./lag.ts";
export { Metrics } from "./metrics.ts";
export { Reports } from "./reports.ts";
export { addHealthRoutes } from "./routes.ts";
export { selfWatchLoop } from "./self-watch.ts";
