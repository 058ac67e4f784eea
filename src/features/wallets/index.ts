import type { Feature } from "../../core/feature.ts";
import type { Context } from "../../core/store/store.ts";
import { addWalletAlertRoutes } from "./alert-routes.ts";
import { WalletListener } from "./bitcoin/listener.ts";
import { unfollowedNetworks } from "./census.ts";
import { pruneDeletedWallets } from "./changes.ts";
import { coldAlerts } from "./cold.ts";
import { addCsvRoutes } from "./csv/routes.ts";
import { withEvmChecks } from "./evm/protection.ts";
import { addTokenRoutes } from "./evm/token-routes.ts";
import { addHistoryRoutes } from "./history-routes.ts";
import type { WalletParts } from "./parts.ts";
import { FEATURE } from "./parts.ts";
import { walletProtection } from "./protection.ts";
import { addSummaryRoutes } from "./summary-routes.ts";
import { anyWalletOn } from "./wallet.ts";
import { addWalletRoutes } from "./wallet-routes.ts";

export type { AlertView as WalletAlertView } from "./alert-view.ts";
export { announceWallets } from "./announcements.ts";
export type { BalanceView } from "./balances.ts";
export { type CoinRecord, coinsMadeBy, coinsNamed, paymentsTo } from "./bitcoin/coin-records.ts";
export { type Holding, holdingsOf, nextUnused } from "./bitcoin/coins.ts";
export { advance, fingerprintOf } from "./bitcoin/scripts.ts";
export { walletTallyOf, walletTallyView } from "./census.ts";
export type { ColumnView, ImportReport, Place, Use, WalletChange } from "./csv/report.ts";
export { tokenListOf } from "./evm/token-list.ts";
export { balanceCall, knownToken, learnAllTokens, learnTokens, wordOf } from "./evm/tokens.ts";
export type { EvmFacts } from "./facts.ts";
export { lookUp } from "./fingerprints.ts";
export {
  type Cover,
  depositsIn,
  ETHER,
  isFromOutside,
  relabel,
  unvouch,
  updateDeposits,
  vouch,
} from "./guarded.ts";
export { transactionsOf } from "./history.ts";
export type { CoinView } from "./history-routes.ts";
export type { LabelReport } from "./labels/routes.ts";
export { labelsOf, saveLabels } from "./labels/store.ts";
export { type ConfirmedSpend, outcomeOfBitcoinSpend, outcomeOfSafeSpend } from "./outcomes.ts";
export type { WalletParts } from "./parts.ts";
export type { Preview } from "./preview.ts";
export { handleOf, type Reading } from "./reading.ts";
export { countWallets, firstWalletOn, prepareGuard } from "./registry.ts";
export {
  addressParams,
  findWallet,
  historyStartOf,
  storedHandleOf,
  walletOf,
  workspaceField,
} from "./scope.ts";
export type { TransactionView } from "./transaction-view.ts";
export {
  EVERY_EVM_CHAIN,
  keysOf,
  nameOf,
  type Wallet,
  watchedWallets,
} from "./wallet.ts";
export type { DetailedWalletView } from "./wallet-routes.ts";
export { factsOf, type WalletTx, walletTransactions } from "./wallet-tx.ts";
export type { WalletView } from "./wallet-view.ts";

/** Keeps the history of Bitcoin and EVM wallets, and alerts on what their thresholds name. */
export function wallets(parts: WalletParts & Context): Feature {
  return {
    name: FEATURE,
    async prepare() {
      for (const network of await unfollowedNetworks(parts))
        parts.log.warn(`There are wallets on ${network}, but it is off, so they are not watched.`);
    },
    routes(api) {
      addWalletRoutes(api, parts);
      addHistoryRoutes(api, parts);
      addWalletAlertRoutes(api, parts);
      addSummaryRoutes(api, parts);
      addCsvRoutes(api, parts);
      addTokenRoutes(api, parts);
    },
    alerts: [coldAlerts],
    protection: async (scope) => withEvmChecks(await walletProtection(scope, parts), scope, parts),
    pruners: [pruneDeletedWallets],
    onBitcoin: (chain) => new WalletListener({ ...chain, secret: parts.secret }),
    async onEvm(chain) {
      // It brings viem with it, which a tower without an EVM chain never loads.
      const { evmWalletListener } = await import("./evm/listener.ts");
      return evmWalletListener(chain);
    },
    uses: anyWalletOn,
  };
}
