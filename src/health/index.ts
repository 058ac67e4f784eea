export { assess, type Health, type HealthParts } from "./assessment.ts";
export { heartbeatLoop, writeProbeLoop } from "./heartbeat.ts";
export { Metrics } from "./metrics.ts";
export { Reports } from "./reports.ts";
export { addHealthRoutes } from "./routes.ts";
