import type { Feature } from "../../core/feature.ts";
import type { Context } from "../../core/store/store.ts";
import { FeeKey } from "../fee-wallet/index.ts";
import { rescueProtection } from "./protection.ts";
import { Rescuer } from "./rescuer.ts";
import type { RescueParts } from "./routes.ts";
import { addRescueRoutes } from "./routes.ts";
import { addVerdictRoutes } from "./verdict-routes.ts";
import { verificationLoop } from "./verification.ts";
import { rescueWarnings } from "./warnings.ts";

export { announcedDangers, announceRescue, withoutFees } from "./announcements.ts";
export { type Plan, planFor } from "./arming.ts";
export { ceilingOf, defaultBudget } from "./budget.ts";
export { ACT, ADMIN, payerAfter, READ } from "./changes.ts";
export {
  armForOwner,
  type Directions,
  decide,
  disarmForOwner,
  fileOfRescue,
  follow,
  resumeStoodBy,
  stateOfRescue,
  vaultOfRescue,
} from "./delegation.ts";
export { missingCoins, shortfallsBehindRescues } from "./funding.ts";
export { currentJob, type Rescue, rescueById } from "./jobs.ts";
export { rungOf } from "./ladder.ts";
export { marketChecks } from "./market.ts";
export { estimator, Race, type RaceParts } from "./race.ts";
export { type LoadRace, offerOf } from "./race-record.ts";
export { rescueResponder } from "./responder.ts";
export type { RescueParts } from "./routes.ts";
export { type CheckedFile, checkRescueFile } from "./summary.ts";
export type { RaceColumns } from "./tables.ts";
export { KEPT_FOR } from "./timing.ts";
export { MOST_HOURS, USUAL_HOURS } from "./verdict-routes.ts";
export { findRescue, type RescueView, tallyOf, tallyView } from "./views.ts";

/** Broadcasts pre-signed rescues, and raises their fees until they confirm. */
export function rescues(parts: RescueParts & Context): Feature {
  const { secret } = parts;
  return {
    name: "rescues",
    routes(api) {
      addRescueRoutes(api, parts);
      addVerdictRoutes(api, parts);
    },
    alerts: rescueWarnings,
    protection: (scope) => rescueProtection(scope, secret),
    workers: () => [verificationLoop(parts)],
    onBitcoin: (chain) => new Rescuer({ ...chain, secret, key: new FeeKey(secret, chain.network) }),
  };
}
