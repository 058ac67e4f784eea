import type { Feature } from "../../core/feature.ts";
import { FeeKey } from "../fee-wallet/index.ts";
import type { RescueParts } from "../rescue/index.ts";
import { alertRaiser } from "../vaults/index.ts";
import { movePresence } from "./absence.ts";
import { pruneTrees } from "./arming.ts";
import { TreeGuard } from "./guard.ts";
import { addOrderRoutes } from "./order-routes.ts";
import { rehearseTrees, treeProtection } from "./protection.ts";
import { addTreeRoutes } from "./routes.ts";
import { treeWarnings } from "./warnings.ts";

export { missingFeeCoins } from "./funding.ts";
export { treeOver, treeVaultsAmong } from "./trees.ts";
export { type TreeView, treeTallyOf, treeTallyView } from "./views.ts";

/** Guards sharded vaults, and pushes what is left to cold after a spend that nobody announced. */
export function trees(parts: RescueParts): Feature {
  const { secret, responder } = parts;
  return {
    name: "sharded vaults",
    routes(api) {
      addTreeRoutes(api, parts);
      addOrderRoutes(api, parts);
    },
    alerts: treeWarnings,
    protection: (scope) => treeProtection(scope, secret),
    rehearse: (party) => rehearseTrees(parts.store, party),
    pruners: [pruneTrees],
    onBitcoin(chain) {
      chain.track(movePresence(chain));
      const [key, raiseAlerts] = [
        new FeeKey(secret, chain.network),
        alertRaiser({ ...chain, responder }),
      ];
      return new TreeGuard({ ...chain, secret, key, raiseAlerts });
    },
  };
}
