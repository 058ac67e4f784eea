// Only types and the tally are imported outright: a tower without --cosigner loads none of the rest.

export type { Cosigner } from "./cosigner.ts";
export type { Asset } from "./effects.ts";
export type { CosignerOptions } from "./parts.ts";
export type { ChangeOutcome } from "./routes/approvals.ts";
export type { BookView } from "./routes/books.ts";
export type { DepositView } from "./routes/deposits.ts";
export type { ApproverView, GuardView } from "./routes/guard.ts";
export type { RuleView } from "./routes/rules.ts";
export type { DryRun } from "./routes/spends.ts";
export type { ApprovalView, SpendView } from "./routes/views.ts";
export type { AddressView, GuardedBalance, GuardedView } from "./routes/wallets.ts";
export { guardTallyOf, guardTallyView } from "./tally.ts";

export const loadCosigner = async () => (await import("./cosigner.ts")).openCosigner;
