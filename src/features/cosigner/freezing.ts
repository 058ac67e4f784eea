import { announce, type Doer } from "../../core/accounts/index.ts";
import type { Tx } from "../../core/store/store.ts";
import { type Change, closeChange, oustedBy, pendingChanges } from "./changes.ts";
import { type Guarded, nameOf } from "./guarded.ts";
import type { CosignerParts } from "./parts.ts";
import { settingsOf, storeSettings } from "./settings.ts";
import { abandon } from "./spends.ts";

/** A thief must not have an unfreeze on its way before the freeze, nor block their own removal by one. */
function isUndoneBy(change: Change, wallet: Guarded | undefined): boolean {
  if (wallet) return change.kind === "unfreeze" && change.walletId === wallet.id;
  return !oustedBy(change);
}

/** Freezes a wallet, or without one the workspace, and ends what was waiting to go through. */
export async function freeze(
  tx: Tx,
  parts: CosignerParts,
  who: Doer,
  wallet?: Guarded,
): Promise<void> {
  const { workspaceId, actor } = who;
  const since = wallet ? wallet.frozen_at : (await settingsOf(tx.db, workspaceId)).frozenAt;
  const frozenAt = since ?? parts.clock.now();
  if (wallet)
    await tx.db
      .updateTable("guarded_wallets")
      .set({ frozen_at: frozenAt })
      .where("id", "=", wallet.id)
      .execute();
  else await storeSettings(tx, workspaceId, { frozenAt });

  // A newcomer may be the very reason for the freeze, and must not become independent by waiting.
  await tx.db
    .updateTable("members")
    .set({ doubted: 1 })
    .where("workspace_id", "=", workspaceId)
    .where("sponsor_id", "is not", null)
    .where(
      "added_at",
      ">",
      parts.clock.now() - (await settingsOf(tx.db, workspaceId)).changeDelayMs,
    )
    .execute();
  const reason = `The ${wallet ? "wallet" : "workspace"} was frozen by ${actor}.`;
  const waiting = await tx.db
    .selectFrom("spends")
    .selectAll()
    .where((eb) =>
      eb.and({
        workspace_id: workspaceId,
        state: "waiting",
        ...(wallet && { guarded_id: wallet.id }),
      }),
    )
    .execute();
  for (const spend of waiting) await abandon(tx, parts, who, spend, "cancelled", reason);
  for (const [approval, change] of await pendingChanges(tx.db, parts.secret, workspaceId)) {
    if (isUndoneBy(change, wallet))
      await closeChange(tx, parts, who, approval, "cancelled", reason);
  }
  if (since !== null) return;
  await announce(tx, parts, who, {
    type: "guard.frozen",
    network: wallet?.network ?? null,
    title: `${wallet ? `Wallet ${nameOf(wallet)}` : "Every guarded wallet"} is frozen`,
    body: `${reason} Belfry signs nothing there until that is undone, which takes approval or time.`,
    data: { guardedWalletId: wallet?.id ?? null },
  });
}
