// The API's own types. Nothing of the server's code reaches the page.
export type {
  AccountView,
  AuditEntry,
  DeviceView,
  KeyView,
  Me,
  MemberView,
} from "../../src/accounts/index.ts";
export type { BillingStatus, PaymentRequestView, Usage } from "../../src/billing/index.ts";
export type {
  AddressView,
  ApprovalView,
  ApproverView,
  Asset,
  BookView,
  ChangeOutcome,
  DepositView,
  DryRun,
  GuardedBalance,
  GuardedView,
  GuardView,
  RuleView,
  SpendView,
} from "../../src/cosigner/index.ts";
export type { Overview } from "../../src/dashboard/index.ts";
export type { FeeWalletView, WithdrawalView } from "../../src/fee-wallet/index.ts";
export type { JobView, StationView } from "../../src/gas/index.ts";
export type { Health, LagHistory } from "../../src/health/index.ts";
export type { RescueView } from "../../src/rescue/index.ts";
export type { TreeView } from "../../src/trees/index.ts";
export type { AlertStory, Remark, VaultView } from "../../src/vaults/index.ts";
export type {
  BalanceView,
  CoinView,
  ImportReport,
  TransactionView,
  WalletAlertView,
  WalletView,
} from "../../src/wallets/index.ts";
export type { DeliveryView, WebhookView } from "../../src/webhooks/index.ts";
