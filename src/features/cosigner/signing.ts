// Decides whether to co-sign a spend. No other file decrypts Belfry's keys.
import { belfryActor, type Caller } from "../../core/accounts/index.ts";
import type { Once } from "../../core/http/idempotency.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { MINUTE, type Millis } from "../../lib/clock.ts";
import { reasonOf, Unanswered } from "../../lib/errors.ts";
import { counted, exactly } from "../../lib/text.ts";
import { vouch } from "../wallets/index.ts";
import { type Approval, findApproval } from "./approvals.ts";
import type { Cosigned } from "./chain-signer.ts";
import {
  askRuleWebhooks,
  denial,
  evaluate,
  isSatisfied,
  spendFactsOf,
  type WebhookReplies,
  whyDenied,
} from "./evaluation.ts";
import { type GuardedWallet, guardedById } from "./guarded-wallets.ts";
import { type CosignerParts, requireAllowed, signerOf, writeLocked } from "./parts.ts";
import { settingsOf } from "./policy.ts";
import { shortfallOf } from "./quorums.ts";
import { rememberReplies } from "./release.ts";
import { type Check, type Verdict, verdictOf } from "./rules.ts";
import { describeSpend } from "./spend-summary.ts";
import { announceSpend, closeSpend, type Spend, spendById, updateSpend } from "./spends.ts";
import { chargeBuilder, chargeCaller } from "./token-charges.ts";

/** If the request that should evaluate a spend dies, the leader takes over after this long. */
const LEADER_TAKEOVER: Millis = MINUTE / 2;
/** Rules can change between asking their webhooks and storing the verdict. */
const TRIES = 3;

/** How soon a spend is evaluated again when the chain did not answer. */
const OUTAGE_PAUSE: Millis = MINUTE / 2;

const CHAIN_RULE = "Sign only what the chain bears out.";

interface Decision {
  step: "sign" | "wait" | "deny" | "expire";
  verdict: Verdict;
  approval: Approval | undefined;
  /** Set when all that it waits for is a check that could not be made. */
  outage?: string | undefined;
}

/** The answers of webhooks and the chain, which are gathered before the database transaction. */
interface ExternalChecks {
  replies: WebhookReplies;
  objections: Check[];
  /** Why the chain could not say. */
  chainOutage?: string;
}

async function runExternalChecks(
  parts: CosignerParts,
  wallet: GuardedWallet,
  spend: Spend,
): Promise<ExternalChecks> {
  const replies = await askRuleWebhooks(parts, spendFactsOf(wallet, spend));
  try {
    const signer = signerOf(parts, wallet.network);
    await requireAllowed(parts, signer);
    await signer.recheck(wallet, spend);
    return { replies, objections: [] };
  } catch (error) {
    if (error instanceof Unanswered) return { replies, objections: [], chainOutage: error.message };
    if (!(error instanceof Refusal)) throw error;
    return { replies, objections: [denial(CHAIN_RULE, reasonOf(error))] };
  }
}

async function decide(
  db: Db,
  parts: CosignerParts,
  spend: Spend,
  external: ExternalChecks,
): Promise<Decision | undefined> {
  const wallet = await guardedById({ ...parts, db }, spend.guarded_id);
  const [approval, now] = [await findApproval(db, { spend_id: spend.id }), parts.clock.now()];
  // A spend that has waited for people or for time outlasts a chain's outage. A new one is denied,
  // while its requester is there to hear why and to try again.
  const { replies, objections, chainOutage: outage } = external;
  const evaluated = await evaluate(db, parts, spendFactsOf(wallet, spend), replies);
  if (!evaluated) return undefined;
  const verdict = verdictOf([...objections, ...evaluated.checks]);
  if (now >= (approval?.expires_at ?? Number.POSITIVE_INFINITY))
    return { step: "expire", verdict, approval };
  if (verdict.outcome === "deny") return { step: "deny", verdict, approval };
  if (!(await isSatisfied(db, spend, verdict, now))) return { step: "wait", verdict, approval };
  if (!outage) return { step: "sign", verdict, approval };
  if (approval) return { step: "wait", verdict, approval, outage };
  return { step: "deny", verdict: verdictOf([denial(CHAIN_RULE, outage)]), approval };
}

async function holdForApproval(
  tx: Tx,
  parts: CosignerParts,
  spend: Spend,
  { verdict, approval, outage }: Decision,
): Promise<void> {
  const { workspace_id, digest, requester } = spend;
  const now = parts.clock.now();
  const readyAt = (spend.submitted_at as number) + verdict.delayMs;
  const terms = {
    needed: verdict.approvals,
    ready_at: verdict.delayMs > 0 ? readyAt : null,
    // A spend whose signature was taken back gets the full time to be approved.
    expires_at:
      Math.max(readyAt, approval?.created_at ?? now) +
      (await settingsOf(tx.db, workspace_id)).approvalLifeMs,
  };
  const next = now < readyAt ? readyAt : terms.expires_at;
  await updateSpend(tx, spend.id, {
    due_at: outage ? now + OUTAGE_PAUSE : next,
    error: outage ? `${outage} Belfry signs once that check can be made.` : null,
  });
  if (approval) {
    if (outage) return;
    await tx.db.updateTable("approvals").set(terms).where("id", "=", approval.id).execute();
    return;
  }
  const summary = JSON.stringify(await describeSpend(tx.db, spend));
  const requestedBy = { requested_by: spend.submitted_by as number, requester, created_at: now };
  const opened = await tx.db
    .insertInto("approvals")
    .values({
      workspace_id,
      spend_id: spend.id,
      summary,
      digest,
      state: "pending",
      ...requestedBy,
      ...terms,
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  const needs = [
    verdict.approvals > 0 && counted(verdict.approvals, "approval"),
    verdict.delayMs > 0 && `a wait of ${exactly(verdict.delayMs)}`,
  ];
  const remark =
    `It needs ${needs.filter(Boolean).join(" and ")}. Until then it can be rejected. ${(await shortfallOf(tx.db, opened)) ?? ""}`.trim();
  await announceSpend(
    tx,
    parts,
    { actor: requester, workspaceId: workspace_id },
    "spend.waiting",
    spend,
    remark,
  );
}

async function storeCosigned(
  tx: Tx,
  parts: CosignerParts,
  wallet: GuardedWallet,
  spend: Spend,
  { signed, hash, authorization }: Cosigned,
): Promise<void> {
  const changes = { signed, hash, signed_at: parts.clock.now(), due_at: null, error: null };
  const updated = await updateSpend(tx, spend.id, { state: "signed", ...changes });
  await vouch(tx, wallet.wallet_id, authorization.digest, authorization.cover);
  await tx.db
    .updateTable("approvals")
    .set({ state: "approved" })
    .where("spend_id", "=", spend.id)
    .execute();
  await announceSpend(tx, parts, belfryActor(spend.workspace_id), "spend.signed", updated);
  tx.announce("spends");
}

async function cosign(
  parts: CosignerParts,
  wallet: GuardedWallet,
  spend: Spend,
): Promise<Cosigned> {
  const query = parts.store.db
    .selectFrom("guard_keys")
    .select(["id", "sealed"])
    .where("id", "=", wallet.key_id);
  const privateKey = parts.secret.unseal(
    "guard_keys.sealed",
    await query.executeTakeFirstOrThrow(),
  );
  return signerOf(parts, wallet.network).cosign(wallet, spend, privateKey);
}

/**
 * Evaluates a waiting spend, and signs it, denies it or leaves it waiting. Safe to call at any
 * time.
 */
export async function processSpend(parts: CosignerParts, id: number): Promise<void> {
  const { db } = parts.store;
  for (let tries = 0; tries < TRIES; tries++) {
    const spend = await spendById(db, id);
    if (spend.state !== "waiting") return;
    const wallet = await guardedById({ ...parts, db }, spend.guarded_id);
    const external = await runExternalChecks(parts, wallet, spend);
    // Signing is slow, so it happens before the lock is taken. The signature is discarded unless
    // the decision under the lock is also to sign.
    const expected = await decide(db, parts, spend, external);
    const cosigned = expected?.step === "sign" ? await cosign(parts, wallet, spend) : undefined;
    if (cosigned) rememberReplies(parts, id, external.replies);

    const done = await writeLocked(parts, async (tx) => {
      if ((await spendById(tx.db, id)).state !== "waiting") return true;
      const decision = await decide(tx.db, parts, spend, external);
      if (!decision || (decision.step === "sign" && !cosigned)) return false;
      const reasons = decision.verdict.checks.filter(({ result }) => result !== "pass");
      await updateSpend(tx, id, { reasons: JSON.stringify(reasons) });
      const belfry = belfryActor(spend.workspace_id);
      if (decision.step === "sign")
        await storeCosigned(tx, parts, wallet, spend, cosigned as Cosigned);
      else if (decision.step === "wait") await holdForApproval(tx, parts, spend, decision);
      else if (decision.step === "expire")
        await closeSpend(
          tx,
          parts,
          belfry,
          spend,
          "expired",
          spend.error ? "It could not be checked in time." : "It was not approved in time.",
        );
      else await closeSpend(tx, parts, belfry, spend, "denied", whyDenied(decision.verdict));
      return true;
    });
    if (done) return;
  }
}

/** Stores the user's signatures and processes the spend. Submitting them again changes nothing. */
export async function submit(
  parts: CosignerParts,
  caller: Caller,
  spend: Spend,
  given: string,
  once: Once,
): Promise<void> {
  const wallet = await guardedById({ ...parts, db: parts.store.db }, spend.guarded_id);
  const signer = signerOf(parts, wallet.network);
  await once.earlier(parts.store.db);
  const signature =
    spend.state === "unsigned" ? await signer.verifySignatures(wallet, spend, given) : undefined;
  await parts.store.write((tx) =>
    once.make(tx, async () => {
      const [{ state, due_at }, now] = [await spendById(tx.db, spend.id), parts.clock.now()];
      if (!signature || state !== "unsigned") return spend.id;
      if (now >= (due_at as number)) await expireUnsigned(tx, parts, spend);
      else {
        await chargeCaller(tx, caller, spend, now);
        await chargeBuilder(tx, spend, now);
        const { actor, account } = caller;
        const requester = account.id === spend.built_by ? actor : `${spend.requester} and ${actor}`;
        const requestedBy = { requester, submitted_by: account.id, submitted_at: now };
        await updateSpend(tx, spend.id, {
          state: "waiting",
          signature,
          due_at: now + LEADER_TAKEOVER,
          ...requestedBy,
        });
        await parts.audit.record(tx, caller, "spend.submitted", {
          spendId: spend.id,
          digest: spend.digest,
        });
      }
      return spend.id;
    }),
  );
  await processSpend(parts, spend.id);
}

export function expireUnsigned(tx: Tx, parts: CosignerParts, spend: Spend): Promise<void> {
  return closeSpend(
    tx,
    parts,
    belfryActor(spend.workspace_id),
    spend,
    "expired",
    "It was not signed in time.",
  );
}
