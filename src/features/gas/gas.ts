import type { Feature } from "../../core/feature.ts";
import type { Context } from "../../core/store/store.ts";
import { rewindJobs } from "./jobs.ts";
import { addStationRoutes } from "./routes.ts";
import type { GasParts } from "./stations.ts";
import { gasStationLoop } from "./worker.ts";

export function openGas(parts: GasParts & Context): Feature {
  return {
    name: "gas stations",
    routes: (api) => addStationRoutes(api, parts),
    onEvm: ({ store, signal, network, client }) => ({
      moved: (tx, move) => rewindJobs(tx, network, move),
      run: () => gasStationLoop({ ...parts, store, signal }, client).run(),
    }),
  };
}
