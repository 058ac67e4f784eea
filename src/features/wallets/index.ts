import type { Server } from "../../core/http/server.ts";
import { addWalletAlertRoutes } from "./alert-routes.ts";
import { addCsvRoutes } from "./csv/routes.ts";
import { addHistoryRoutes } from "./history-routes.ts";
import type { WalletParts } from "./parts.ts";
import { addSummaryRoutes } from "./summary-routes.ts";
import { addWalletRoutes } from "./wallet-routes.ts";

export type { AlertView as WalletAlertView } from "./alert-view.ts";
export type { BalanceView } from "./balances.ts";
export { type Holding, holdingsOf } from "./bitcoin/coins.ts";
export { WalletListener } from "./bitcoin/listener.ts";
export { advance, fingerprintOf } from "./bitcoin/scripts.ts";
export { unfollowedNetworks, walletTallyOf, walletTallyView } from "./census.ts";
export { pruneDeletedWallets } from "./changes.ts";
export { coldAlerts } from "./cold.ts";
export type { ImportReport } from "./csv/routes.ts";
export { factsOf } from "./entry.ts";
export { balanceCall, knownToken, learnTokens, wordOf } from "./evm/tokens.ts";
export type { EvmFacts } from "./facts.ts";
export { lookUp } from "./fingerprints.ts";
export { type Cover, vouch } from "./guarded.ts";
export type { CoinView } from "./history-routes.ts";
export type { WalletParts } from "./parts.ts";
export { handleOf, type Reading } from "./reading.ts";
export { countWallets, firstWalletOn, prepareGuard } from "./registry.ts";
export { findWallet } from "./scope.ts";
export type { TransactionView } from "./transaction-view.ts";
export { anyWalletOn, EVERY_EVM_CHAIN, type Wallet } from "./wallet.ts";
export type { WalletView } from "./wallet-view.ts";

/** It brings viem with it, which a tower without an EVM chain never loads. */
export const loadEvmListener = async () => (await import("./evm/listener.ts")).evmWalletListener;

export function addWallets(api: Server, parts: WalletParts): void {
  addWalletRoutes(api, parts);
  addHistoryRoutes(api, parts);
  addWalletAlertRoutes(api, parts);
  addSummaryRoutes(api, parts);
  addCsvRoutes(api, parts);
}
