// Decides whether a co-signed spend may leave the tower. Signing and sending can be days apart, when
// a node is down or gas is dear, so the guard is asked again at the moment of sending.
import { belfryActor, type WorkspaceActor } from "../../core/accounts/index.ts";
import type { Tx } from "../../core/store/store.ts";
import { MINUTE, type Millis } from "../../lib/clock.ts";
import { oneLine } from "../../lib/text.ts";
import { unvouch } from "../wallets/index.ts";
import {
  askRuleWebhooks,
  evaluate,
  isSatisfied,
  spendFactsOf,
  type WebhookReplies,
  whyDenied,
  withoutFailures,
} from "./evaluation.ts";
import { freezeOn } from "./freeze.ts";
import { guardedById } from "./guarded-wallets.ts";
import { type CosignerParts, writeLocked } from "./parts.ts";
import { settingsOf } from "./policy.ts";
import type { Verdict } from "./rules.ts";
import {
  announceSpend,
  closeSpend,
  hasLeft,
  isInFlight,
  isUndecided,
  rootIdOf,
  type Spend,
  spendById,
  updateSpend,
  versionsOf,
} from "./spends.ts";

/** Not to be sent now. `error` is set where the user has to be told why. */
export interface Stop {
  error?: string;
}

/** How long the webhooks' replies at signing stand, so that a prompt send does not ask them twice. */
const REPLIES_LAST: Millis = MINUTE;

export function rememberReplies(
  { recentReplies, clock }: CosignerParts,
  spendId: number,
  replies: WebhookReplies,
): void {
  const now = clock.now();
  for (const [id, { at }] of recentReplies) if (now - at >= REPLIES_LAST) recentReplies.delete(id);
  recentReplies.set(spendId, { at: now, replies });
}

async function repliesFor(parts: CosignerParts, spend: Spend): Promise<WebhookReplies> {
  const recent = parts.recentReplies.get(spend.id);
  parts.recentReplies.delete(spend.id);
  if (recent && parts.clock.now() - recent.at < REPLIES_LAST) return recent.replies;
  const wallet = await guardedById({ ...parts, db: parts.store.db }, spend.guarded_id);
  return askRuleWebhooks(parts, spendFactsOf(wallet, spend));
}

/** Erases a signature that has not left. If the transaction appears even so, it raises an alert. */
async function eraseSignature(tx: Tx, parts: CosignerParts, spend: Spend): Promise<void> {
  const wallet = await guardedById({ ...parts, db: tx.db }, spend.guarded_id);
  await updateSpend(tx, spend.id, { signed: null, signed_at: null, hash: null, error: null });
  const twin = await tx.db
    .selectFrom("spends")
    .select("id")
    .where((eb) => eb.and({ guarded_id: wallet.id, digest: spend.digest }))
    .where("signed", "is not", null)
    .executeTakeFirst();
  if (!twin) await unvouch(tx, wallet.wallet_id, spend.digest);
  await parts.signers.get(spend.network)?.settled?.(tx, wallet, spend);
}

export const LONGEST_REASON = 500;

/**
 * Cancels a spend if that takes no transaction: when Belfry has not signed it, or no version of it
 * has left the tower. Call it under the lock.
 */
export async function cancelInTower(
  tx: Tx,
  parts: CosignerParts,
  who: WorkspaceActor,
  spend: Spend,
  why?: string,
): Promise<void> {
  const said = why ? `, who said: “${oneLine(why, LONGEST_REASON)}”` : ".";
  const reason = `It was cancelled by ${who.actor}${said}`;
  if (isUndecided(spend)) return closeSpend(tx, parts, who, spend, "cancelled", reason);
  const versions = await versionsOf(tx.db, rootIdOf(spend));
  if (!isInFlight(spend) || versions.some(hasLeft)) return;
  for (const version of versions.filter((one) => isUndecided(one) || isInFlight(one))) {
    if (isInFlight(version)) await eraseSignature(tx, parts, version);
    const remark = `${reason} No signature of Belfry's had left the tower.`;
    await closeSpend(tx, parts, who, version, "cancelled", remark);
  }
}

/** Takes back the signature of an unsent spend, which is then denied or has to wait again. */
async function takeBack(
  tx: Tx,
  parts: CosignerParts,
  spend: Spend,
  verdict: Verdict,
): Promise<void> {
  const belfry = belfryActor(spend.workspace_id);
  await eraseSignature(tx, parts, spend);
  // A replacement that is being drafted relies on the coins that this spend has reserved.
  for (const newer of await versionsOf(tx.db, rootIdOf(spend))) {
    if (newer.id > spend.id && isUndecided(newer))
      await closeSpend(
        tx,
        parts,
        belfry,
        newer,
        "cancelled",
        `The rules stopped spend ${spend.id}, which it replaces.`,
      );
  }
  const reasons = JSON.stringify(verdict.checks.filter(({ result }) => result !== "pass"));
  await updateSpend(tx, spend.id, { reasons });
  if (verdict.outcome === "deny") {
    const error = `${whyDenied(verdict)} Belfry had co-signed it, but its signature never left the tower.`;
    return closeSpend(tx, parts, belfry, spend, "denied", error);
  }
  const now = parts.clock.now();
  await updateSpend(tx, spend.id, { state: "waiting", due_at: now });
  const { approvalLifeMs } = await settingsOf(tx.db, spend.workspace_id);
  const reopened = await tx.db
    .updateTable("approvals")
    .set({ state: "pending", created_at: now, expires_at: now + approvalLifeMs })
    .where("spend_id", "=", spend.id)
    .returning("id")
    .executeTakeFirst();
  tx.announce("spends");
  // A spend that never waited is announced when its approval is opened.
  if (!reopened) return;
  const remark = "The rules changed before it was sent, so it waits again.";
  await announceSpend(tx, parts, belfry, "spend.waiting", await spendById(tx.db, spend.id), remark);
}

/** Returns "again" if the rules have a webhook that `asked` lacks. */
async function judge(
  tx: Tx,
  parts: CosignerParts,
  id: number,
  asked: WebhookReplies,
): Promise<Stop | "again" | undefined> {
  const [spend, now] = [await spendById(tx.db, id), parts.clock.now()];
  if (!isInFlight(spend) || (await freezeOn(tx.db, spend))) return {};
  const wallet = await guardedById({ ...parts, db: tx.db }, spend.guarded_id);
  const { replies, outage } = withoutFailures(asked);
  const verdict = await evaluate(tx.db, parts, spendFactsOf(wallet, spend), replies);
  if (!verdict) return "again";
  if (await isSatisfied(tx.db, spend, verdict, now)) {
    if (outage) return { error: `${outage} Belfry sends it once that check can be made.` };
    if (!hasLeft(spend)) await updateSpend(tx, id, { left_at: now });
    return undefined;
  }
  if (!hasLeft(spend)) {
    await takeBack(tx, parts, spend, verdict);
    return {};
  }
  const why = whyDenied(verdict) || "The rules now ask for more approvals, or a longer wait.";
  return {
    error: `${why} Belfry has stopped sending it, but a server was offered its signature, so it can still confirm. Cancel it to replace it.`,
  };
}

/**
 * Call this right before showing a co-signed spend to any source, and only when one is answering.
 * Undefined means that it may go, and that it is on record as having left.
 */
export async function release(parts: CosignerParts, id: number): Promise<Stop | undefined> {
  const { db } = parts.store;
  // The second round is for a webhook rule that was added since the replies were gathered.
  for (let round = 0; round < 2; round++) {
    const spend = await spendById(db, id);
    if (!isInFlight(spend) || (await freezeOn(db, spend))) return {};
    if (spend.state === "broadcast") return undefined;
    const replies = await repliesFor(parts, spend);
    const stop = await writeLocked(parts, (tx) => judge(tx, parts, id, replies));
    if (stop !== "again") return stop;
  }
  return {};
}
