import type { Feature } from "../../core/feature.ts";
import { addLinkPages } from "./link-pages.ts";
import { Opener } from "./opening.ts";
import { prunePartners } from "./pairing.ts";
import type { PartnerParts } from "./partner.ts";
import { partnerProtection, rehearsePartners } from "./protection.ts";
import { addProtocolRoutes, pruneNonces } from "./protocol-routes.ts";
import { addRoutes } from "./routes.ts";
import { Syncer } from "./syncer.ts";
import { downWarning, watchdogLoop } from "./watchdog.ts";

export type { SharingView } from "./routes.ts";
export type { CopyView, PartnerView } from "./views.ts";

/** Other towers, which hold sealed copies of our rescues as we hold theirs, and which watch this one. */
export function partners(parts: PartnerParts): Feature {
  return {
    name: "partners",
    routes: (api) => addRoutes(api, parts),
    async pages(server) {
      await addProtocolRoutes(server, parts);
      await addLinkPages(server, parts);
    },
    alerts: [downWarning],
    protection: (scope) => partnerProtection(scope, parts),
    rehearse: (party) => rehearsePartners(parts, party),
    leaderWorker: {
      post: "talk to partner towers",
      run: (context) =>
        Promise.all([new Syncer(parts, context).run(), watchdogLoop(parts, context).run()]),
    },
    pruners: [pruneNonces, prunePartners],
    onBitcoin: (chain) => new Opener(parts, chain),
  };
}
