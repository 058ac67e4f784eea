import type { Duty } from "../../core/chain/lookouts.ts";
import type { Server } from "../../core/http/server.ts";
import type { Term } from "../../core/store/store.ts";
import { attendantLoop } from "./attendant.ts";
import { rewindJobs } from "./jobs.ts";
import { addStationRoutes } from "./routes.ts";
import type { GasParts } from "./stations.ts";

export interface Gas {
  addRoutes(api: Server): void;
  /** Undefined for a network that is no EVM chain. */
  dutyOn(network: string, term: Term): Duty | undefined;
}

export function openGas(parts: GasParts): Gas {
  return {
    addRoutes: (api) => addStationRoutes(api, parts),
    dutyOn(network, term) {
      const desk = parts.desks.find(({ name }) => name === network);
      if (!desk) return undefined;
      return {
        moved: (tx, move) => rewindJobs(tx, network, move),
        run: () => attendantLoop({ ...parts, ...term }, desk).run(),
      };
    },
  };
}
