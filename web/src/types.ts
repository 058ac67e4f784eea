// The API's own types. Nothing of the server's code reaches the page.
export type {
  AccountView,
  AuditEntry,
  DeviceView,
  KeyView,
  Me,
  MemberView,
} from "../../src/core/accounts/index.ts";
export type { WarningView } from "../../src/core/alerts/index.ts";
export type { CheckView } from "../../src/core/protection/check.ts";
export type { BillingStatus, PaymentRequestView, Usage } from "../../src/features/billing/index.ts";
export type {
  AddressView,
  ApprovalView,
  ApproverView,
  Asset,
  BookView,
  ChangeReply,
  DepositView,
  DryRun,
  ExportFormat,
  GuardedBalance,
  GuardedView,
  GuardView,
  PendingChangeView,
  RuleView,
  SpareKeyView,
  SpendView,
} from "../../src/features/cosigner/index.ts";
export type { Overview } from "../../src/features/dashboard/index.ts";
export type { FeeWalletView, WithdrawalView } from "../../src/features/fee-wallet/index.ts";
export type { JobView, StationView } from "../../src/features/gas/index.ts";
export type { Health, LagHistory } from "../../src/features/health/index.ts";
export type { CopyView, PartnerView, SharingView } from "../../src/features/partners/index.ts";
export type { DrillView, ProtectionView, VaultCard } from "../../src/features/protection/index.ts";
export type { RescueView } from "../../src/features/rescue/index.ts";
export type {
  LockedCoinView,
  OpeningView,
  TimelocksView,
} from "../../src/features/timelocks/index.ts";
export type { TreeView } from "../../src/features/trees/index.ts";
export type { AlertStory, Remark } from "../../src/features/vaults/index.ts";
export type {
  BalanceView,
  CoinView,
  ColumnView,
  DetailedWalletView,
  ImportReport,
  LabelReport,
  Place,
  Preview,
  TransactionView,
  Use,
  WalletAlertView,
  WalletChange,
  WalletView,
} from "../../src/features/wallets/index.ts";
export type { DeliveryView, WebhookView } from "../../src/features/webhooks/index.ts";
