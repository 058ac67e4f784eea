import type { Feature } from "../../core/feature.ts";
import { pruneEvidence } from "../../core/protection/evidence.ts";
import { inquiryLoop } from "../../core/protection/inquiry.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Context } from "../../core/store/store.ts";
import { type Millis, SECOND, steadyNow } from "../../lib/clock.ts";
import {
  DRILL_TIME,
  type DrillParts,
  lastDrillFindings,
  latestDrill,
  pruneDrills,
  reportOf,
  startDrill,
} from "./drill.ts";
import { addDrillPage, addDrillRoutes } from "./drill-routes.ts";
import { CHECK_PERIOD, failedCheckWarning, monitorLoop, ownersParty } from "./monitor.ts";
import { addProtectionRoutes } from "./routes.ts";

export { drillTopics } from "./drill-pushes.ts";
export type { DrillView } from "./drill-routes.ts";
export type { ProtectionView, VaultCard } from "./routes.ts";

export interface ProtectionOptions {
  /** How often the owner's channels get a drill. */
  drillEvery?: Millis | undefined;
  /** How often the checks are made in the background. With "never", only when someone asks. */
  checkPeriod?: Millis | "never" | undefined;
}

/** Runs the owner's drill when the last one is `every` old, so that a restart puts none off. */
function drillLoop(parts: DrillParts, context: Context, every: Millis): Loop {
  const { store, clock, log } = context;
  const startedAt = steadyNow(clock);
  return new Loop(context, {
    purpose: "run the regular drill",
    period: () => 5 * SECOND,
    async step() {
      // Just after a start, the sources have yet to answer.
      if (steadyNow(clock) - startedAt < Math.min(every, DRILL_TIME)) return;
      const party = await ownersParty(store.db);
      const last = await latestDrill(store.db, party);
      if (last?.report === null) {
        const failed =
          (await reportOf(parts, last))?.filter(({ state }) => state === "failed") ?? [];
        if (failed.length > 0)
          log.warn(`A drill has failed ${failed.length} check(s). See belfry status.`);
      } else if (!last || Math.abs(clock.now() - last.started_at) >= every)
        await startDrill(parts, { ...party, actor: "--drill-every" }, { phones: false });
    },
  });
}

/** Says from evidence whether the coins are protected, tells when they cease to be, and runs drills. */
export function protection(parts: DrillParts & ProtectionOptions & { secret: Secret }): Feature {
  const { drillEvery, checkPeriod = CHECK_PERIOD } = parts;
  return {
    name: "protection",
    routes(api) {
      addProtectionRoutes(api, parts);
      addDrillRoutes(api, parts);
    },
    pages: (server) => addDrillPage(server, parts),
    alerts: [failedCheckWarning],
    protection: lastDrillFindings,
    onBitcoin: (chain) => ({ run: () => inquiryLoop(chain).run() }),
    leaderWorker:
      checkPeriod === "never" && !drillEvery
        ? undefined
        : {
            post: "check protection",
            run: (context) =>
              Promise.all([
                checkPeriod !== "never" && monitorLoop({ ...parts, checkPeriod }, context).run(),
                drillEvery && drillLoop(parts, context, drillEvery).run(),
              ]),
          },
    pruners: [pruneEvidence, pruneDrills],
  };
}
