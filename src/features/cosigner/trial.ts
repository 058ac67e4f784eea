// Gathers what the rules need to know of one spend, and has them judge it.
import { z } from "zod";
import type { Db } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import { reasonOf } from "../../lib/errors.ts";
import { counted, oneLine } from "../../lib/text.ts";
import { describe, type Effects } from "./effects.ts";
import type { Guarded } from "./guarded.ts";
import type { CosignerParts } from "./parts.ts";
import { membershipOf, quorumOf, rulesOf } from "./rulebook.ts";
import {
  type Check,
  checkRule,
  type Evidence,
  type Past,
  type Reply,
  type Rule,
  type Verdict,
  verdictOf,
} from "./rules.ts";
import { type Settings, settingsOf } from "./settings.ts";
import { effectsOf, lineOf } from "./spends.ts";

export interface Case {
  wallet: Guarded;
  /** Undefined in a dry run. */
  spendId: number | undefined;
  line: number | undefined;
  digest: string;
  effects: Effects;
  requesterId: number;
}

export type Replies = Evidence["replies"];

const replySchema = z.object({ verdict: z.enum(["allow", "deny"]), reason: z.string().nullish() });

/** Never throws: whatever goes wrong is the reply. */
export async function askWebhook(
  { channels }: CosignerParts,
  { url, trusted }: { url: string; trusted: boolean },
  question: object,
): Promise<Reply> {
  try {
    const { data } = replySchema.safeParse(await channels.ask(url, question, trusted));
    if (!data) return { failure: 'its reply has no "verdict" of "allow" or "deny"' };
    return { allowed: data.verdict === "allow", reason: oneLine(data.reason ?? "", 200) };
  } catch (error) {
    return { failure: oneLine(reasonOf(error), 200) };
  }
}

const binds = (wallet: Guarded) => (rule: Rule) => (rule.walletId ?? wallet.id) === wallet.id;

/** Asks the rules' webhooks. Nothing is sent inside a transaction, so this comes first. */
export async function consult(parts: CosignerParts, subject: Case): Promise<Replies> {
  const { wallet, spendId = null, digest, effects } = subject;
  const rules = await rulesOf(parts.store.db, parts.secret, wallet.workspace_id);
  const question = {
    type: "spend.verdict",
    dryRun: spendId === null,
    spendId,
    guardedWalletId: wallet.id,
    network: wallet.network,
    digest,
    ...effects,
    summary: describe(effects),
  };
  const asked = rules
    .filter(binds(wallet))
    .filter((rule) => rule.type === "webhook")
    .map(async (rule) => [rule.url, await askWebhook(parts, rule, question)] as const);
  return new Map(await Promise.all(asked));
}

async function listedIn(db: Db, { wallet, effects }: Case): Promise<Evidence["listed"]> {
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
      // On another chain, an allowed address may be somebody else's. A blocked one stays blocked.
      .where((eb) => eb("kind", "=", "block").or("network", "=", wallet.network))
      .execute(),
  );
  const listed: Evidence["listed"] = new Map();
  for (const { book_id, payee } of entries)
    listed.set(book_id, (listed.get(book_id) ?? new Set()).add(payee));
  return listed;
}

async function pastOf(db: Db, { wallet }: Case, rules: Rule[], now: number): Promise<Past[]> {
  const longest = Math.max(0, ...rules.map((rule) => ("windowMs" in rule ? rule.windowMs : 0)));
  if (longest === 0) return [];
  const rows = await db
    .selectFrom("spends")
    .select(["id", "root_id", "guarded_id", "state", "signed_at", "effects"])
    .where("workspace_id", "=", wallet.workspace_id)
    .where("signed_at", ">", now - longest)
    .execute();
  return rows.map((row) => ({
    walletId: row.guarded_id,
    line: lineOf(row),
    confirmed: row.state === "confirmed",
    signedAt: row.signed_at as number,
    effects: effectsOf(row),
  }));
}

export function denial(rule: string, why: string): Check {
  return { ruleId: null, rule, result: "deny", why };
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

/** The verdict on what `db` holds now. Undefined if a webhook has yet to be asked. */
export async function judge(
  db: Db,
  { secret, clock }: CosignerParts,
  subject: Case,
  replies: Replies,
): Promise<Verdict | undefined> {
  const { wallet, effects, line, requesterId } = subject;
  const [workspaceId, now] = [wallet.workspace_id, clock.now()];
  const all = await rulesOf(db, secret, workspaceId);
  const rules = all.filter(binds(wallet));
  if (rules.some((rule) => rule.type === "webhook" && !replies.has(rule.url))) return undefined;

  const settings = await settingsOf(db, workspaceId);
  const checks = feeCheck(effects, settings);
  if (settings.frozenAt !== null || wallet.frozen_at !== null) {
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
  const [listed, past] = [await listedIn(db, subject), await pastOf(db, subject, rules, now)];
  const evidence = { walletId: wallet.id, line, effects, now, listed, past, replies };
  return verdictOf([...checks, ...rules.map((rule) => checkRule(rule, evidence))]);
}
