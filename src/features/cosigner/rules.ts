// What each kind of spending rule means, as pure functions.

import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import { larger, sum } from "../../lib/amounts.ts";
import { groupBy } from "../../lib/batches.ts";
import type { Millis } from "../../lib/clock.ts";
import { counted, exactly } from "../../lib/text.ts";
import { assetSchema, costOf, type Effects, formatAmount } from "./effects.ts";

export const actionSchema = z.discriminatedUnion("action", [
  z.object({ action: z.literal("deny") }),
  z.object({ action: z.literal("delay"), delayMs: z.number() }),
  z.object({ action: z.literal("approve"), approvals: z.number() }),
]);

const limited = z.object({ type: z.literal("amount"), asset: assetSchema, limit: z.string() });
const conditionSchema = z.discriminatedUnion("type", [
  z.object({
    type: z.enum(["allow_list", "block_list"]),
    bookId: z.number(),
    bookName: z.string(),
  }),
  limited,
  limited.extend({ type: z.literal("velocity"), windowMs: z.number() }),
  z.object({ type: z.literal("every") }),
  // A `trusted` webhook may be at a private address.
  z.object({ type: z.literal("webhook"), url: z.string(), trusted: z.boolean() }),
]);

/** With a null `walletId` it applies to every wallet, and a velocity limit is on their sum. */
export const ruleTermsSchema = conditionSchema
  .and(actionSchema)
  .and(z.object({ walletId: z.number().nullable(), name: z.string().optional() }));

type Action = z.infer<typeof actionSchema>;
export type Condition = z.infer<typeof conditionSchema>;
export type RuleTerms = z.infer<typeof ruleTermsSchema>;
export type Rule = RuleTerms & { id: number };

/** A spend that Belfry has co-signed. */
export interface SignedSpend {
  walletId: number;
  /** Shared by a spend and its replacements, of which at most one can confirm. */
  rootId: number;
  confirmed: boolean;
  signedAt: Millis;
  effects: Effects;
}

export type WebhookReply = { allowed: boolean; reason?: string | undefined } | { failure: string };

export interface RuleInput {
  walletId: number;
  rootId: number | undefined;
  effects: Effects;
  now: Millis;
  /** By address book id: which of the spend's payees are in that book. */
  listed: Map<number, Set<string>>;
  history: SignedSpend[];
  /** By the webhook's URL. */
  replies: Map<string, WebhookReply>;
}

export const checkView = z.object({
  ruleId: z.int().nullable().describe("Null for what Belfry always checks"),
  rule: z.string(),
  result: z.enum(["pass", "deny", "delay", "approve"]),
  why: z.string(),
  delayMs: z.int().optional(),
  approvals: z.int().optional(),
});
export type Check = z.infer<typeof checkView>;

export function describeRule(rule: RuleTerms): string {
  const then =
    rule.action === "deny"
      ? "Deny"
      : rule.action === "delay"
        ? `Delay by ${exactly(rule.delayMs)}`
        : `Ask ${counted(rule.approvals, "approver")} about`;
  switch (rule.type) {
    case "allow_list":
      return `${then} a payment to anyone outside the book ${rule.bookName}.`;
    case "block_list":
      return `${then} a payment to anyone in the book ${rule.bookName}.`;
    case "amount":
      return `${then} a spend of more than ${formatAmount({ ...rule, amount: rule.limit })}.`;
    case "velocity":
      return `${then} spending beyond ${formatAmount({ ...rule, amount: rule.limit })} in ${exactly(rule.windowMs)}.`;
    case "every":
      return `${then} every spend.`;
    case "webhook":
      return `${then} a spend that ${new URL(rule.url).origin} objects to.`;
  }
}

/**
 * A spend and its replacements count as the most expensive of them, until one confirms. A spend
 * that an unknown transaction replaced still counts, since that may be the same payment under
 * another txid.
 */
function costOfVersions(versions: SignedSpend[], assetId: string): bigint {
  const winner = versions.find(({ confirmed }) => confirmed);
  const costs = (winner ? [winner] : versions).map(({ effects }) => costOf(effects, assetId));
  return costs.reduce(larger, 0n);
}

export type VelocityRule = RuleTerms & { type: "velocity" };

/** What counts against a limit now, by the id that a spend shares with its replacements. */
export function costsInWindow(
  { asset, windowMs, walletId }: VelocityRule,
  { history, now }: Pick<RuleInput, "history" | "now">,
): Map<number, bigint> {
  const recent = history.filter(
    (one) => one.signedAt > now - windowMs && (walletId ?? one.walletId) === one.walletId,
  );
  const byRoot = [...groupBy(recent, ({ rootId }) => rootId)];
  return new Map(byRoot.map(([id, versions]) => [id, costOfVersions(versions, asset.id)]));
}

function velocity(rule: VelocityRule, input: RuleInput): [boolean, string] {
  const { asset, limit } = rule;
  const costs = costsInWindow(rule, input);
  const [before, replaced] = [sum([...costs.values()]), costs.get(input.rootId ?? 0) ?? 0n];
  const cost = costOf(input.effects, asset.id);
  const added = larger(cost - replaced, 0n);
  const words = (amount: bigint): string => formatAmount({ asset, amount: String(amount) });
  const why = `${words(before)} has been signed in that time, and this adds ${words(added)}.`;
  return [added > 0n && before + added > BigInt(limit), why];
}

/** Whether the rule's condition is met, and why. Undefined means that it could not be determined. */
function applyCondition(rule: RuleTerms, input: RuleInput): [boolean | undefined, string] {
  const { effects, listed, replies } = input;
  switch (rule.type) {
    case "allow_list":
    case "block_list": {
      const blocks = rule.type === "block_list";
      const match = effects.payments
        // Revoking an allowance pays nobody.
        .filter(({ allowance, amount }) => !allowance || amount !== "0")
        .find(({ payee }) => (listed.get(rule.bookId)?.has(payee) ?? false) === blocks);
      if (match) return [true, `${match.to} is ${blocks ? "" : "not "}in the book.`];
      return [false, `${blocks ? "No" : "Every"} recipient is in the book.`];
    }
    case "amount": {
      const cost = costOf(effects, rule.asset.id);
      return [
        cost > BigInt(rule.limit),
        `It spends ${formatAmount({ ...rule, amount: String(cost) })}.`,
      ];
    }
    case "velocity":
      return velocity(rule, input);
    case "every":
      return [true, "It is a spend."];
    case "webhook": {
      const reply = replies.get(rule.url) ?? { failure: "it was not asked" };
      if ("failure" in reply) return [undefined, `The webhook gave no verdict (${reply.failure}).`];
      const said = reply.reason ? `: “${reply.reason}”` : ".";
      return [!reply.allowed, `The webhook ${reply.allowed ? "allows it" : "objects"}${said}`];
    }
  }
}

export function checkRule(rule: Rule, input: RuleInput): Check {
  const [applies, why] = applyCondition(rule, input);
  const check = { ruleId: rule.id, rule: describeRule(rule), why };
  if (!applies) return { ...check, result: applies === undefined ? "deny" : "pass" };
  if (rule.action === "delay") return { ...check, result: "delay", delayMs: rule.delayMs };
  if (rule.action === "approve") return { ...check, result: "approve", approvals: rule.approvals };
  return { ...check, result: "deny" };
}

export const verdictView = z.object({
  outcome: z.enum(["sign", "wait", "deny"]),
  approvals: z.int().describe("How many approvers have to agree"),
  delayMs: z.int().describe("How long it waits besides"),
  checks: z.array(checkView),
});
export type Verdict = z.infer<typeof verdictView>;

/** The strictest result wins, so adding a rule can never loosen the policy. */
export function verdictOf(checks: Check[]): Verdict {
  const approvals = Math.max(0, ...checks.map((check) => check.approvals ?? 0));
  const delayMs = Math.max(0, ...checks.map((check) => check.delayMs ?? 0));
  const denied = checks.some(({ result }) => result === "deny");
  const outcome = denied ? "deny" : approvals + delayMs > 0 ? "wait" : "sign";
  return { outcome, approvals, delayMs, checks };
}

function isActionAsStrict(after: Action, before: Action): boolean {
  if (after.action === "delay") return before.action === "delay" && after.delayMs >= before.delayMs;
  // The highest `approvals` of any rule also sets the quorum for a loosening. Turning such a rule
  // into a denial could lower that quorum.
  if (after.action === "deny") return before.action !== "approve" || before.approvals === 1;
  return before.action === "approve" && after.approvals >= before.approvals;
}

function isConditionAsStrict(after: Condition, before: Condition): boolean {
  if (after.type !== before.type) return false;
  if ("limit" in after && "limit" in before) {
    const spanOf = (rule: Condition): Millis => ("windowMs" in rule ? rule.windowMs : 0);
    const lower = BigInt(after.limit) <= BigInt(before.limit);
    return after.asset.id === before.asset.id && lower && spanOf(after) >= spanOf(before);
  }
  const subjectOf = (rule: Condition): unknown[] => [
    "bookId" in rule && rule.bookId,
    "url" in rule && rule.url,
  ];
  return isDeepStrictEqual(subjectOf(after), subjectOf(before));
}

/** True only if the edit is clearly no weaker. Any other edit is treated as a loosening. */
export function isAsStrict(after: RuleTerms, before: RuleTerms): boolean {
  const asWide = after.walletId === null || after.walletId === before.walletId;
  return asWide && isConditionAsStrict(after, before) && isActionAsStrict(after, before);
}
