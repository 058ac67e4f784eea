import type { Feature } from "../../core/feature.ts";
import { awaitDeposit, isFeeWalletInUse, recoverDeposits } from "./idle-deposits.ts";
import { incomingLoop } from "./incoming.ts";
import { FeeKey } from "./key.ts";
import { feeWalletListener } from "./listener.ts";
import { retiredKeyFindings } from "./retired-keys.ts";
import { addFeeWalletRoutes, type FeeWalletParts } from "./routes.ts";
import { withdrawalLoop } from "./withdrawals.ts";

export {
  allowanceOf,
  type Coin,
  childSize,
  claim,
  coinsOf,
  DUST,
  drawAllowance,
  release,
  selectChildCoins,
  spendable,
} from "./coins.ts";
export { FeeKey } from "./key.ts";
export type { FeeWalletView, WithdrawalPreview, WithdrawalView } from "./routes.ts";
export { withdrawalHolder } from "./withdrawals.ts";

/** The tower's own coins, which pay for the children that bump rescues. */
export function feeWallet(parts: FeeWalletParts): Feature {
  return {
    name: "fee wallet",
    routes: (api) => addFeeWalletRoutes(api, parts),
    onBitcoin(chain) {
      const { store, network, broadcaster, follower } = chain;
      const key = new FeeKey(parts.secret, network);
      return {
        ...feeWalletListener(store, key),
        run: () =>
          Promise.all([
            withdrawalLoop(chain, network, broadcaster).run(),
            incomingLoop(chain, key.scripts).run(),
            recoverDeposits(chain, key, follower()).run(),
          ]),
      };
    },
    protection: (scope) => retiredKeyFindings(scope, parts),
    uses: isFeeWalletInUse,
    whileIdle: (chain) =>
      awaitDeposit(chain, new FeeKey(parts.secret, chain.network), chain.sources),
  };
}
