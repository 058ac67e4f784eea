export { dropQueuedJob, ensureJob, stationOn } from "./jobs.ts";
export type { JobView, StationView } from "./routes.ts";
export { openStation } from "./stations.ts";

/** It brings viem with it, which a tower without an EVM chain never loads. */
export const loadGas = async () => (await import("./gas.ts")).openGas;
