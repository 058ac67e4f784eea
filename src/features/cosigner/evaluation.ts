// Gathers what the rules need to know about one spend, and evaluates them.
import { z } from "zod";
import type { Db } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import { reasonOf } from "../../lib/errors.ts";
import { counted, oneLine } from "../../lib/text.ts";
import { findApproval, membershipOf, quorumOf, votesFor } from "./approvals.ts";
import { describeEffects, type Effects } from "./effects.ts";
import type { GuardedWallet } from "./guarded-wallets.ts";
import type { CosignerParts } from "./parts.ts";
import { rulesOf, type Settings, settingsOf } from "./policy.ts";
import {
  type Check,
  checkRule,
  type Rule,
  type RuleInput,
  type SignedSpend,
  type Verdict,
  verdictOf,
  type WebhookReply,
} from "./rules.ts";
import { effectsOf, rootIdOf, type Spend } from "./spends.ts";

export interface SpendFacts {
  wallet: GuardedWallet;
  /** Undefined in a dry run. */
  spendId: number | undefined;
  rootId: number | undefined;
  /** The spend that it speeds up or cancels. */
  replacesId?: number | null;
  digest: string;
  effects: Effects;
  requesterId: number;
  /** A cancellation pays nobody, so a freeze lets it through. */
  isCancellation?: boolean;
  /** Set once it is co-signed. Limits then weigh it against what has left the tower before it. */
  isCosigned?: boolean;
}

export function spendFactsOf(wallet: GuardedWallet, spend: Spend): SpendFacts {
  return {
    wallet,
    spendId: spend.id,
    rootId: rootIdOf(spend),
    replacesId: spend.replaces_id,
    digest: spend.digest,
    effects: effectsOf(spend),
    requesterId: spend.submitted_by as number,
    isCancellation: spend.kind === "cancellation",
    isCosigned: spend.signed !== null,
  };
}

export type WebhookReplies = RuleInput["replies"];

const replySchema = z.object({ verdict: z.enum(["allow", "deny"]), reason: z.string().nullish() });

/** Never throws. An error becomes a reply with `failure`. */
export async function askWebhook(
  { channels }: CosignerParts,
  { url, trusted }: { url: string; trusted: boolean },
  question: object,
): Promise<WebhookReply> {
  try {
    const { data } = replySchema.safeParse(await channels.ask(url, question, trusted));
    if (!data) return { failure: 'its reply has no "verdict" of "allow" or "deny"' };
    return { allowed: data.verdict === "allow", reason: oneLine(data.reason ?? "", 200) };
  } catch (error) {
    return { failure: oneLine(reasonOf(error), 200) };
  }
}

const appliesTo = (wallet: GuardedWallet) => (rule: Rule) =>
  (rule.walletId ?? wallet.id) === wallet.id;

/** Call this before `evaluate`, because no network request may run inside a database transaction. */
export async function askRuleWebhooks(
  parts: CosignerParts,
  facts: SpendFacts,
): Promise<WebhookReplies> {
  const { wallet, spendId = null, replacesId = null, digest, effects } = facts;
  const rules = await rulesOf(parts.store.db, parts.secret, wallet.workspace_id);
  const question = {
    type: "spend.verdict",
    dryRun: spendId === null,
    spendId,
    replacesId,
    guardedWalletId: wallet.id,
    network: wallet.network,
    digest,
    ...effects,
    summary: describeEffects(effects),
  };
  const asked = rules
    .filter(appliesTo(wallet))
    .filter((rule) => rule.type === "webhook")
    .map(async (rule) => [rule.url, await askWebhook(parts, rule, question)] as const);
  return new Map(await Promise.all(asked));
}

async function listedIn(db: Db, { wallet, effects }: SpendFacts): Promise<RuleInput["listed"]> {
  const entries = await inBatches(effects.payments, (payments) =>
    db
      .selectFrom("address_entries")
      .innerJoin("address_books", "address_books.id", "book_id")
      .select(["book_id", "payee"])
      .where("workspace_id", "=", wallet.workspace_id)
      .where(
        "payee",
        "in",
        payments.map(({ payee }) => payee),
      )
      // An allowed address may have another owner on another chain. A blocked one is blocked on
      // all.
      .where((eb) => eb("kind", "=", "block").or("network", "=", wallet.network))
      .execute(),
  );
  const listed: RuleInput["listed"] = new Map();
  for (const { book_id, payee } of entries)
    listed.set(book_id, (listed.get(book_id) ?? new Set()).add(payee));
  return listed;
}

export async function historyOf(
  db: Db,
  workspaceId: number,
  rules: Rule[],
  now: number,
  { spendId, isCosigned }: Partial<SpendFacts> = {},
): Promise<SignedSpend[]> {
  const longest = Math.max(0, ...rules.map((rule) => ("windowMs" in rule ? rule.windowMs : 0)));
  if (longest === 0) return [];
  const rows = await db
    .selectFrom("spends")
    .select(["id", "root_id", "guarded_id", "state", "signed_at", "left_at", "effects"])
    .where("workspace_id", "=", workspaceId)
    .where((eb) => eb("signed_at", ">", now - longest).or("left_at", ">", now - longest))
    .execute();
  const others = rows.filter(
    ({ id, left_at }) => !isCosigned || (id !== spendId && left_at !== null),
  );
  return others.map((row) => ({
    walletId: row.guarded_id,
    rootId: rootIdOf(row),
    confirmed: row.state === "confirmed",
    // Spends that were held for long must not leave together, each under another day's limit.
    signedAt: row.left_at ?? (row.signed_at as number),
    effects: effectsOf(row),
  }));
}

export function denial(rule: string, why: string): Check {
  return { ruleId: null, rule, result: "deny", why };
}

/** A verdict's denials in words. */
export function whyDenied({ checks }: Verdict): string {
  const denials = checks.filter(({ result }) => result === "deny");
  return denials.map(({ rule, why }) => `${why} The rule: ${rule}`).join(" ");
}

/**
 * Sets the webhooks that failed aside, for a spend that can wait for them. `outage` then says why
 * the verdict on `replies` is not enough to act on.
 */
export function withoutFailures(all: WebhookReplies): {
  replies: WebhookReplies;
  outage: string | undefined;
} {
  const replies: WebhookReplies = new Map(all);
  let outage: string | undefined;
  for (const [url, reply] of all) {
    if (!("failure" in reply)) continue;
    outage = `The webhook at ${new URL(url).origin} gave no verdict (${reply.failure}).`;
    replies.set(url, { allowed: true });
  }
  return { replies, outage };
}

/** Whether a spend has had the approvals and the delay that a verdict asks for. */
export async function isSatisfied(
  db: Db,
  spend: Spend,
  verdict: Verdict,
  now: number,
): Promise<boolean> {
  if (verdict.outcome !== "wait") return verdict.outcome === "sign";
  const approval = await findApproval(db, { spend_id: spend.id });
  const votes = approval ? (await votesFor(db, approval)).length : 0;
  return votes >= verdict.approvals && now >= (spend.submitted_at as number) + verdict.delayMs;
}

function feeCheck({ fee }: Effects, { maxFeeSats, maxFeeRate }: Settings): Check[] {
  if (!fee) return [];
  const rule = `Deny a fee above ${counted(maxFeeSats, "sat")} or ${maxFeeRate} sat/vB.`;
  const sats = Number(fee.amount);
  const result = sats > Math.min(maxFeeSats, maxFeeRate * fee.vsize) ? "deny" : "pass";
  return [
    { ruleId: null, rule, result, why: `It pays ${counted(sats, "sat")} for ${fee.vsize} vB.` },
  ];
}

/** Evaluates the rules against `db`. Undefined if a webhook rule has no reply in `replies`. */
export async function evaluate(
  db: Db,
  { secret, clock }: CosignerParts,
  facts: SpendFacts,
  replies: WebhookReplies,
): Promise<Verdict | undefined> {
  const { wallet, effects, rootId, requesterId } = facts;
  const [workspaceId, now] = [wallet.workspace_id, clock.now()];
  const all = await rulesOf(db, secret, workspaceId);
  const rules = all.filter(appliesTo(wallet));
  if (rules.some((rule) => rule.type === "webhook" && !replies.has(rule.url))) return undefined;

  const settings = await settingsOf(db, workspaceId);
  const checks = feeCheck(effects, settings);
  if (!facts.isCancellation && (settings.frozenAt !== null || wallet.frozen_at !== null)) {
    const what = settings.frozenAt === null ? "wallet" : "workspace";
    checks.push(denial("Sign nothing while frozen.", `The ${what} is frozen.`));
  }
  if (((await membershipOf(db, workspaceId, requesterId))?.role ?? "viewer") === "viewer") {
    checks.push(denial("Sign only for a spender.", "Its requester is no longer one."));
  }
  if (effects.oddities.length > 0) {
    const rule = "Deny what Belfry cannot decode, unless it is explicitly approved.";
    const approvals = await quorumOf(db, all, workspaceId, requesterId);
    checks.push(
      effects.explicit
        ? { ruleId: null, rule, result: "approve", approvals, why: "No limit can weigh this call." }
        : denial(rule, "It is no plain transfer or approval, and lacks explicitApproval."),
    );
  }
  const listed = await listedIn(db, facts);
  const history = await historyOf(db, workspaceId, rules, now, facts);
  const input = { walletId: wallet.id, rootId, effects, now, listed, history, replies };
  return verdictOf([...checks, ...rules.map((rule) => checkRule(rule, input))]);
}
