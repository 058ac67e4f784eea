import type { Feature } from "../../core/feature.ts";
import type { Context } from "../../core/store/store.ts";
import type { GuardedGasParts } from "./guard.ts";

export type { GasGuard } from "./guard.ts";
export { dropQueuedJob, ensureJob, stationOn } from "./jobs.ts";
export type { JobView, StationView } from "./routes.ts";
export { openStation, stopTopUps } from "./stations.ts";

/** Pays the gas of Safes and of other EVM accounts. It brings viem with it, so it is loaded only then. */
export async function gasStations(
  parts: GuardedGasParts & Context & { cosigner?: object | undefined },
): Promise<Feature | undefined> {
  if (!parts.cosigner || parts.evmClients.length === 0) return undefined;
  return (await import("./gas.ts")).openGas(parts);
}
