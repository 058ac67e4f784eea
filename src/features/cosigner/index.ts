// Only types and the tally are imported outright: a tower without --cosigner loads none of the rest.
export { guardTallyOf, guardTallyView } from "./census.ts";
export type { Cosigner } from "./cosigner.ts";
export type { Asset } from "./effects.ts";
export type { CosignerOptions } from "./parts.ts";
export type { BookView } from "./routes/books.ts";
export type { DepositView } from "./routes/deposits.ts";
export type { ApproverView, GuardView } from "./routes/guard.ts";
export type { ChangeOutcome } from "./routes/proposing.ts";
export type { RuleView } from "./routes/rule-terms.ts";
export type { DryRun } from "./routes/spends.ts";
export type { ApprovalView, SpendView } from "./routes/views.ts";
export type { GuardedBalance, GuardedView } from "./routes/wallet-view.ts";
export type { AddressView } from "./routes/wallets.ts";

export const loadCosigner = async () => (await import("./cosigner.ts")).openCosigner;
