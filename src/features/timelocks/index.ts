import type { Feature } from "../../core/feature.ts";
import type { WalletParts } from "../wallets/index.ts";
import { LockedWallets } from "./locked-wallets.ts";
import { timelockProtection } from "./protection.ts";
import { addTimelockRoutes } from "./routes.ts";
import { pruneWarnings, RecoveryWarner } from "./warnings.ts";

export type { LockedCoinView, OpeningView, TimelocksView } from "./routes.ts";

/** Shows when each coin of a miniscript wallet opens to its recovery keys, and warns ahead of that. */
export function timelocks(parts: WalletParts): Feature {
  const wallets = new LockedWallets(parts.secret);
  return {
    name: "timelocks",
    routes: (api) => addTimelockRoutes(api, parts, wallets),
    protection: (scope) => timelockProtection(scope, wallets),
    pruners: [pruneWarnings],
    onBitcoin: (chain) => new RecoveryWarner(chain, wallets),
  };
}
