// Only types and two small modules are imported outright: a tower without --cosigner loads none of the rest.
import type { Feature } from "../../core/feature.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import type { openCosigner } from "./cosigner.ts";
import type { GuardedWallet } from "./guarded-wallets.ts";
import type { CosignerOptions } from "./parts.ts";

export type { PartView, TransferView } from "./bitcoin/transfers.ts";
export type { Asset } from "./effects.ts";
export type { CosignerOptions } from "./parts.ts";
export type { AddressView, DetailedAddressView } from "./routes/addresses.ts";
export type { ApprovalDetails } from "./routes/approval-details.ts";
export type { BookView } from "./routes/books.ts";
export type { ChangeReply, PendingChangeView } from "./routes/changes.ts";
export type { GuardedCoinView, ReservationView } from "./routes/coins.ts";
export type { DepositView } from "./routes/deposits.ts";
export type { ApproverView, GuardView } from "./routes/guard.ts";
export type { PsbtView } from "./routes/psbts.ts";
export type { RuleView } from "./routes/rules.ts";
export type { DryRun } from "./routes/spends.ts";
export type { ApprovalView, SpendView } from "./routes/views.ts";
export type { GuardedBalance, GuardedView, SpareKeyView } from "./routes/wallets.ts";
export { guardTallyOf, guardTallyView, hasGuardedWallets, MAX_GUARDED_WALLETS } from "./tally.ts";
export { inTurn, newestSpendOf } from "./turns.ts";
export type { ExportFormat } from "./wallet-export.ts";

export async function guardedWalletsIn(
  reader: { db: Db; secret: Secret },
  workspace_id: number,
): Promise<GuardedWallet[]> {
  return (await import("./guarded-wallets.ts")).guardedWallets(reader, { workspace_id });
}

type Parts = Omit<Parameters<typeof openCosigner>[0], "cosigner"> & {
  cosigner?: CosignerOptions | undefined;
};

/** Holds one key of 2-of-3 wallets and Safes, and signs with it what the rules allow. */
export async function cosigner(parts: Parts): Promise<Feature | undefined> {
  const { cosigner, store, log } = parts;
  if (cosigner) return (await import("./cosigner.ts")).openCosigner({ ...parts, cosigner });
  if (await store.db.selectFrom("guarded_wallets").select("id").limit(1).executeTakeFirst()) {
    log.warn(
      "There are guarded wallets, but --cosigner is off. They are watched, and nothing is co-signed.",
    );
  }
  return undefined;
}
