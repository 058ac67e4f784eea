import type { Feature } from "../../core/feature.ts";
import { FeeKey } from "../fee-wallet/index.ts";
import { Rescuer } from "./rescuer.ts";
import type { RescueParts } from "./routes.ts";
import { addRescueRoutes } from "./routes.ts";
import { addVerdictRoutes } from "./verdict-routes.ts";
import { rescueWarnings } from "./warnings.ts";

export { announcedDangers } from "./announcements.ts";
export { USUAL_BUDGET } from "./arming.ts";
export { ACT, ADMIN, payerAfter, READ } from "./changes.ts";
export { shortfallsBehindRescues } from "./funding.ts";
export { rungOf } from "./ladder.ts";
export { estimator, Race, type RaceParts } from "./race.ts";
export { type LoadRace, offerOf } from "./race-record.ts";
export { rescueResponder } from "./responder.ts";
export type { RescueParts } from "./routes.ts";
export type { RaceColumns } from "./tables.ts";
export { KEPT_FOR } from "./timing.ts";
export { MOST_HOURS, USUAL_HOURS } from "./verdict-routes.ts";
export { type RescueView, tallyOf, tallyView } from "./views.ts";

/** Broadcasts pre-signed rescues, and raises their fees until they confirm. */
export function rescues(parts: RescueParts): Feature {
  const { secret } = parts;
  return {
    name: "rescues",
    routes(api) {
      addRescueRoutes(api, parts);
      addVerdictRoutes(api, parts);
    },
    alerts: rescueWarnings,
    onBitcoin: (chain) => new Rescuer({ ...chain, secret, key: new FeeKey(secret, chain.network) }),
  };
}
