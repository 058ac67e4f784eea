export { dropOrder, order, stationOn } from "./orders.ts";
export { openStation } from "./stations.ts";
export type { JobView, StationView } from "./views.ts";

/** It brings viem with it, which a tower without an EVM chain never loads. */
export const loadGas = async () => (await import("./gas.ts")).openGas;
