import { announce, type WorkspaceActor } from "../../core/accounts/index.ts";
import { type AnswerPage, addLinkPage } from "../../core/alerts/answer-page.ts";
import { FREEZE_PATH, warrantOf } from "../../core/delivery/freeze-links.ts";
import type { Server } from "../../core/http/server.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import type { Approval } from "./approvals.ts";
import { type GuardedWallet, quotedName } from "./guarded-wallets.ts";
import { type CosignerParts, writeLocked } from "./parts.ts";
import { settingsOf, storeSettings } from "./policy.ts";
import {
  changeOf,
  closeChange,
  type PolicyChange,
  pendingChangeApprovals,
  removedApproverOf,
} from "./policy-changes.ts";
import {
  closeSpend,
  hasLeft,
  IN_FLIGHT,
  isInFlight,
  rootIdOf,
  type Spend,
  versionsOf,
} from "./spends.ts";

/** The freeze that stops a spend, if any. None stops a cancellation, which pays nobody. */
export async function freezeOn(
  db: Db,
  { kind, workspace_id, guarded_id }: Pick<Spend, "kind" | "workspace_id" | "guarded_id">,
): Promise<"workspace" | "wallet" | undefined> {
  if (kind === "cancellation") return undefined;
  if ((await settingsOf(db, workspace_id)).frozenAt !== null) return "workspace";
  const query = db.selectFrom("guarded_wallets").select("frozen_at").where("id", "=", guarded_id);
  return (await query.executeTakeFirstOrThrow()).frozen_at === null ? undefined : "wallet";
}

export interface Hold {
  state: "held" | "left";
  words: string;
}

/** What a freeze means for a co-signed spend that is not mined yet. Undefined for any other. */
export async function holdOf(db: Db, spend: Spend): Promise<Hold | undefined> {
  const frozen = isInFlight(spend) && (await freezeOn(db, spend));
  if (!frozen) return undefined;
  const out = hasLeft(spend) ? spend : (await versionsOf(db, rootIdOf(spend))).find(hasLeft);
  if (!out) {
    const words = `The ${frozen} is frozen, and Belfry's signature has not left the tower. Cancel this spend, or it is sent when the freeze ends.`;
    return { state: "held", words };
  }
  const what = out.id === spend.id ? "this spend" : `spend ${out.id}, a version of this one,`;
  const where =
    out.state === "broadcast"
      ? "has been sent to the network"
      : "was offered to a server with Belfry's signature";
  const words = `The ${frozen} is frozen, but ${what} ${where} and can still confirm. Belfry has stopped sending it. Cancel builds a replacement for you to sign, which has to confirm first.`;
  return { state: "left", words };
}

/**
 * Whether a freeze cancels this pending change. It cancels an unfreeze that a thief queued in
 * advance, but not the removal of an approver, or a thief could block their own removal by
 * freezing.
 */
function isUndoneBy(
  approval: Approval,
  secret: Secret,
  wallet: GuardedWallet | undefined,
): boolean {
  let change: PolicyChange;
  try {
    change = changeOf(approval, secret) as PolicyChange;
  } catch {
    // A damaged row must not stop a freeze, and could never be applied anyway.
    return true;
  }
  if (wallet) return change.kind === "unfreeze" && change.walletId === wallet.id;
  return !removedApproverOf(change);
}

/** Names the co-signed spends that a new freeze holds, and those that it comes too late for. */
async function inFlightRemark(
  db: Db,
  workspace_id: number,
  wallet?: GuardedWallet,
): Promise<string> {
  const spends = await db
    .selectFrom("spends")
    .selectAll()
    .where((eb) => eb.and({ workspace_id, guarded_id: wallet?.id }))
    .where("state", "in", IN_FLIGHT)
    .orderBy("id")
    .execute();
  const ids: Record<Hold["state"], number[]> = { held: [], left: [] };
  for (const spend of spends) {
    const hold = await holdOf(db, spend);
    if (hold) ids[hold.state].push(spend.id);
  }
  const line = (lead: string, list: number[]): string =>
    list.length === 0
      ? ""
      : `\n\n${lead}: spend ${list.slice(0, 20).join(", ")}${list.length > 20 ? " and more" : ""}.`;
  return (
    line("Already out of the tower, and may still confirm", ids.left) +
    line("Held in the tower, and sent after the freeze unless cancelled", ids.held)
  );
}

/**
 * Freezes a wallet, or the whole workspace if none is given, and cancels waiting spends and
 * changes.
 */
export async function freeze(
  tx: Tx,
  parts: CosignerParts,
  who: WorkspaceActor,
  wallet?: GuardedWallet,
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

  // A recently added member may be the reason for the freeze, so they keep counting as their
  // sponsor's account however much time passes.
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
    .where("kind", "!=", "cancellation")
    .execute();
  for (const spend of waiting) await closeSpend(tx, parts, who, spend, "cancelled", reason);
  for (const approval of await pendingChangeApprovals(tx.db, workspaceId)) {
    if (isUndoneBy(approval, parts.secret, wallet))
      await closeChange(tx, parts, who, approval, "cancelled", reason);
  }
  if (since !== null) return;
  await announce(tx, parts, who, {
    type: "guard.frozen",
    network: wallet?.network ?? null,
    title: `${wallet ? `Wallet ${quotedName(wallet)}` : "Every guarded wallet"} is frozen`,
    body: `${reason} Belfry signs and sends nothing there but cancellations until that is undone, which takes approval or time.${await inFlightRemark(tx.db, workspaceId, wallet)}`,
    data: { guardedWalletId: wallet?.id ?? null },
  });
}

const BROKEN_LINK: AnswerPage = {
  status: 404,
  heading: "This link does not work",
  content: "<p>It may be cut short or old. You can also freeze in the dashboard.</p>",
};

const CAVEAT =
  "<p>It cannot recall a signature that has left the tower, or stop someone who has both your key and the backup key.</p>";

/**
 * The page behind an alert's freeze link. It freezes the whole workspace, since the reader may not
 * know which wallet is at risk.
 */
export function addFreezePage(server: Server, parts: CosignerParts): Promise<void> {
  return addLinkPage(server, FREEZE_PATH, async (token, pressed) => {
    const link = warrantOf(parts.secret, token, parts.clock.now());
    if (!link) return BROKEN_LINK;
    const who = {
      actor: `the link sent to channel ${link.endpointId}`,
      workspaceId: link.workspaceId,
    };
    if (pressed) {
      await writeLocked(parts, (tx) => freeze(tx, parts, who));
      const content = `<p>Belfry signs nothing for this workspace but cancellations. Waiting spends and changes are cancelled, and what was co-signed but not sent is held.</p>${CAVEAT}`;
      return { heading: "Frozen", content };
    }
    const frozen = (await settingsOf(parts.store.db, who.workspaceId)).frozenAt !== null;
    const effect = frozen
      ? "The workspace is frozen already. Freezing again cancels any request to unfreeze it."
      : "Belfry will sign nothing for any wallet of this workspace, hold what it has not sent, and cancel the spends and changes that wait. Unfreezing takes approval or time.";
    const form = `<form method="post"><button class="danger">Freeze</button></form>`;
    return { heading: "Freeze the co-signer?", content: `<p>${effect}</p>${CAVEAT}${form}` };
  });
}
