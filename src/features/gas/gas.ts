import type { Duty } from "../../core/chain/listeners.ts";
import type { Server } from "../../core/http/server.ts";
import type { Context } from "../../core/store/store.ts";
import { rewindJobs } from "./jobs.ts";
import { addStationRoutes } from "./routes.ts";
import type { GasParts } from "./stations.ts";
import { gasStationLoop } from "./worker.ts";

export interface Gas {
  addRoutes(api: Server): void;
  /** Undefined for a network that is no EVM chain. */
  dutyOn(network: string, context: Context): Duty | undefined;
}

export function openGas(parts: GasParts): Gas {
  return {
    addRoutes: (api) => addStationRoutes(api, parts),
    dutyOn(network, context) {
      const evmClient = parts.evmClients.find(({ name }) => name === network);
      if (!evmClient) return undefined;
      return {
        moved: (tx, move) => rewindJobs(tx, network, move),
        run: () => gasStationLoop({ ...parts, ...context }, evmClient).run(),
      };
    },
  };
}
