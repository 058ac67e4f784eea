import { type AlertState, plainWarning } from "../../core/alerts/index.ts";
import type { Feature } from "../../core/feature.ts";
import type { Context, Db } from "../../core/store/store.ts";
import type { GuardedGasParts } from "./guard.ts";
import { rewindJobs } from "./jobs.ts";
import { addStationRoutes } from "./routes.ts";
import { gasStationLoop } from "./worker.ts";

const stationOf = (db: Db, { subject_id }: AlertState) =>
  db.selectFrom("gas_stations").selectAll().where("id", "=", subject_id).executeTakeFirst();

const WARNINGS = [
  plainWarning("gas.low", async (db, state) => (await stationOf(db, state))?.low, "gas:read"),
  plainWarning(
    "gas.hindered",
    async (db, state) => (await stationOf(db, state))?.hindrance,
    "gas:read",
  ),
];

export function openGas(parts: GuardedGasParts & Context): Feature {
  return {
    name: "gas stations",
    routes: (api) => addStationRoutes(api, parts),
    alerts: WARNINGS,
    onEvm: ({ store, signal, scheduler, network, client }) => ({
      moved: (tx, move) => rewindJobs(tx, network, move),
      run: () => gasStationLoop({ ...parts, store, signal, scheduler }, client).run(),
    }),
  };
}
