import { z } from "zod";
import { type Caller, callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { bodyOf, idParams, oneOf, text, time, units, whole } from "../../../core/http/fields.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import { NOT_SEALED_YET, sealInto } from "../../../core/store/sealed.ts";
import type { Db } from "../../../core/store/store.ts";
import { sum } from "../../../lib/amounts.ts";
import { MINUTE } from "../../../lib/clock.ts";
import { addressProblem } from "../../../lib/evm/addresses.ts";
import { acceptTarget } from "../../webhooks/index.ts";
import { type Asset, assetSchema } from "../effects.ts";
import { historyOf } from "../evaluation.ts";
import { guardedById, guardedWallets, quotedName } from "../guarded-wallets.ts";
import { nameField, refuseFields } from "../orders.ts";
import { ADMIN, type CosignerParts, READ, writeLocked } from "../parts.ts";
import { MAX_DELAY, rulesOf, type StoredRule } from "../policy.ts";
import { announceTightening, type Proposal } from "../policy-changes.ts";
import { type Headcount, headcountOf, quorumWarning } from "../quorums.ts";
import {
  actionSchema,
  type Condition,
  costsInWindow,
  describeRule,
  isAsStrict,
  type RuleTerms,
} from "../rules.ts";
import { reevaluateWaitingSpends } from "../spends.ts";
import { hasGuardedWallets } from "../tally.ts";
import { findBook } from "./books.ts";
import {
  CHANGE_RESPONSES,
  pendingChangeView,
  respondToChange,
  viewPendingChanges,
} from "./changes.ts";

const FIELDS = {
  allow_list: ["bookId"],
  block_list: ["bookId"],
  amount: ["asset", "limit"],
  velocity: ["asset", "limit", "windowMs"],
  every: [],
  webhook: ["url"],
  deny: [],
  delay: ["delayMs"],
  approve: ["approvals"],
} as const;

export const ruleBody = bodyOf({
  type: oneOf(["allow_list", "block_list", "amount", "velocity", "every", "webhook"]),
  action: oneOf(["deny", "delay", "approve"]),
  name: nameField.optional().describe("Your own. No two rules of one wallet may have the same"),
  guardedWalletId: whole(0, Number.MAX_SAFE_INTEGER)
    .nullish()
    .describe("By default it binds every wallet"),
  bookId: whole(0, Number.MAX_SAFE_INTEGER).optional(),
  asset: text(100)
    .optional()
    .describe("From `/api/assets`, or any `network:0x…`. By default, the wallet's own coin"),
  limit: units.optional(),
  windowMs: whole(MINUTE, 12 * MAX_DELAY).optional(),
  url: text(2048).optional(),
  delayMs: whole(MINUTE, MAX_DELAY).optional(),
  approvals: whole(1, 100).optional(),
});
type Asked = z.infer<typeof ruleBody>;

export const ruleView = ruleBody.extend({
  id: z.int(),
  guardedWalletId: z.int().nullable(),
  limit: z.string().optional(),
  asset: z.string().optional(),
  assetDetails: assetSchema.optional().describe("Its symbol and decimals"),
  url: z.string().optional().describe("Only where it leads"),
  description: z.string(),
  warning: z.string().optional().describe("Present while there are too few approvers for it"),
  createdAt: time,
});
export type RuleView = z.infer<typeof ruleView>;

export function viewRule(rule: StoredRule): RuleView {
  const fields = [...FIELDS[rule.type], ...FIELDS[rule.action]];
  const { id, name, type, action, walletId: guardedWalletId, createdAt } = rule;
  return {
    ...Object.fromEntries(
      Object.entries(rule).filter(([key]) => fields.some((field) => field === key)),
    ),
    ...("asset" in rule && { asset: rule.asset.id, assetDetails: rule.asset }),
    ...("url" in rule && { url: new URL(rule.url).origin }),
    ...{ id, name, type, action, guardedWalletId, createdAt },
    description: describeRule(rule),
  };
}

function viewWithWarning(rule: StoredRule, headcount: Headcount): RuleView {
  return { ...viewRule(rule), warning: quorumWarning(rule, headcount) };
}

async function assetOf({ signers }: CosignerParts, caller: Caller, id: string): Promise<Asset> {
  const [network = "", token] = id.split(":");
  const tokens = token && !addressProblem(token) ? [token.toLowerCase()] : [];
  const known = await signers.get(network)?.assets(caller.workspaceId, tokens);
  const asset = known?.find((one) => one.id.toLowerCase() === id.toLowerCase());
  // A limit on a mistyped address would limit nothing.
  if (asset && asset.decimals !== null) return asset;
  throw new Refusal(
    400,
    `asset: must be one of ${[...signers.keys()].join(", ")}, or network:0x… for an ERC-20 token there`,
  );
}

async function conditionOf(
  parts: CosignerParts,
  caller: Caller,
  asked: Asked,
  before?: RuleTerms,
): Promise<Condition> {
  const { type, bookId = 0, asset = "", limit = "", windowMs = 0, url = "" } = asked;
  if (type === "every") return { type };
  if (type === "amount") return { type, asset: await assetOf(parts, caller, asset), limit };
  if (type === "velocity")
    return { type, asset: await assetOf(parts, caller, asset), limit, windowMs };
  if (type === "webhook") {
    // The API shows only a URL's origin, so sending that back means "keep the stored URL".
    if (before?.type === type && new URL(before.url).origin === url)
      return { type, url: before.url, trusted: before.trusted };
    if (!/^https?:\/\//i.test(url))
      throw new Refusal(400, "url: must begin with http:// or https://");
    const trusted = caller.visibility === "all";
    return { type, url: (await acceptTarget(parts, url, trusted)).url, trusted };
  }
  const book = await findBook(parts.store.db, caller, bookId);
  if (`${book.kind}_list` !== type)
    throw new Refusal(400, `bookId: that book is of the kind ${book.kind}`);
  return { type, bookId, bookName: quotedName(book) };
}

export async function termsOf(
  parts: CosignerParts,
  caller: Caller,
  given: Asked,
  before?: RuleTerms,
): Promise<RuleTerms> {
  const { type, action, guardedWalletId: walletId = null } = given;
  const which = { id: walletId ?? 0, workspace_id: caller.workspaceId };
  const [wallet] = await guardedWallets({ ...parts, db: parts.store.db }, which);
  if (walletId !== null && !wallet)
    throw new Refusal(404, "guardedWalletId: there is no such guarded wallet");
  const needed: (keyof Asked)[] = [...FIELDS[type], ...FIELDS[action]];
  const others = Object.values(FIELDS)
    .flat()
    .filter((field) => !needed.includes(field));
  refuseFields(given, others, `has no meaning with the type ${type} and the action ${action}`);
  const asked = {
    asset: wallet?.network ?? (parts.signers.size === 1 ? [...parts.signers.keys()][0] : undefined),
    ...given,
  };
  const missing = needed.find((field) => asked[field] === undefined);
  if (missing) throw new Refusal(400, `${missing}: is missing`);
  if (wallet && asked.asset?.split(":")[0] !== wallet.network)
    throw new Refusal(400, `asset: that wallet is on ${wallet.network}`);
  const then = actionSchema.parse(asked);
  const name = given.name ?? before?.name;
  return { ...(await conditionOf(parts, caller, asked, before)), ...then, walletId, name };
}

const tags = ["Rules"];
const MAX_RULES = 200;
const MAX_WEBHOOKS = 5;

export function addRuleRoutes(api: Server, parts: CosignerParts): void {
  const { store, secret, clock } = parts;

  async function sentenceOf(db: Db, terms: RuleTerms): Promise<string> {
    const wallet =
      terms.walletId === null ? undefined : await guardedById({ db, secret }, terms.walletId);
    return `${describeRule(terms)} (${wallet ? `Wallet ${quotedName(wallet)}` : "Every wallet"})`;
  }

  async function findRule(db: Db, caller: Caller, id: number): Promise<StoredRule> {
    const rule = (await rulesOf(db, secret, caller.workspaceId)).find((one) => one.id === id);
    if (rule) return rule;
    throw new Refusal(404, "There is no such rule.");
  }

  /** `id` is the rule being replaced, if any. */
  async function requireRoom(db: Db, caller: Caller, terms: RuleTerms, id?: number): Promise<void> {
    const others = (await rulesOf(db, secret, caller.workspaceId)).filter((rule) => rule.id !== id);
    if (
      terms.name &&
      others.some((one) => one.name === terms.name && one.walletId === terms.walletId)
    )
      throw new Refusal(409, "name: another rule has it");
    const webhooks = [...others, terms].filter(({ type }) => type === "webhook");
    if (others.length < MAX_RULES && webhooks.length <= MAX_WEBHOOKS) return;
    throw new Refusal(
      409,
      `A workspace may have ${MAX_RULES} rules, ${MAX_WEBHOOKS} of them webhooks.`,
    );
  }

  async function edit(
    db: Db,
    caller: Caller,
    id: number,
    terms: RuleTerms | null,
  ): Promise<Proposal> {
    const before = await findRule(db, caller, id);
    if (terms) await requireRoom(db, caller, terms, id);
    const old = `rule ${id}: ${await sentenceOf(db, before)}`;
    const summary = terms
      ? [`Replace ${old}`, `By: ${await sentenceOf(db, terms)}`]
      : [`Delete ${old}`];
    const headcount = await headcountOf(db, caller.workspaceId);
    const warning = terms && quorumWarning(terms, headcount);
    const warnings = warning && warning !== quorumWarning(before, headcount) ? [warning] : [];
    const waits =
      !(terms && isAsStrict(terms, before)) && (await hasGuardedWallets(db, caller.workspaceId));
    return {
      change: { kind: "rule", id, terms, name: before.name },
      summary,
      warnings,
      waits,
    };
  }

  api.get(
    "/api/rules",
    allow(READ, {
      tags,
      summary: "List the workspace's rules, and the changes to its guard that wait",
      response: {
        200: z.object({ rules: z.array(ruleView), pending: z.array(pendingChangeView) }),
      },
    }),
    async (request) => {
      const caller = callerOf(request);
      const headcount = await headcountOf(store.db, caller.workspaceId);
      const rules = await rulesOf(store.db, secret, caller.workspaceId);
      return {
        rules: rules.map((rule) => viewWithWarning(rule, headcount)),
        pending: await viewPendingChanges(parts, caller),
      };
    },
  );

  api.get(
    "/api/rules/:id/usage",
    allow(READ, {
      tags,
      summary: "How much of a velocity limit is used up now",
      params: idParams,
      response: {
        200: z.object({
          spent: z.string().nullable().describe("In base units. Null for any other type of rule"),
        }),
      },
    }),
    async (request) => {
      const [caller, now] = [callerOf(request), clock.now()];
      const rule = await findRule(store.db, caller, request.params.id);
      if (rule.type !== "velocity") return { spent: null };
      const history = await historyOf(store.db, caller.workspaceId, [rule], now);
      return { spent: String(sum([...costsInWindow(rule, { history, now }).values()])) };
    },
  );

  api.post(
    "/api/rules",
    allow(ADMIN, {
      tags,
      summary: "Add a rule. It binds at once",
      body: ruleBody,
      response: { 201: ruleView },
    }),
    async (request, reply) => {
      const caller = callerOf(request);
      const terms = await termsOf(parts, caller, request.body);
      const rule = await writeLocked(parts, async (tx) => {
        await requireRoom(tx.db, caller, terms);
        const row = {
          workspace_id: caller.workspaceId,
          terms_sealed: NOT_SEALED_YET,
          created_at: clock.now(),
        };
        const { id } = await tx.db
          .insertInto("spending_rules")
          .values(row)
          .returning("id")
          .executeTakeFirstOrThrow();
        await sealInto(tx, secret, "spending_rules.terms_sealed", { id }, JSON.stringify(terms));
        await reevaluateWaitingSpends(tx, caller.workspaceId, row.created_at);
        const headcount = await headcountOf(tx.db, caller.workspaceId);
        const view = viewWithWarning({ ...terms, id, createdAt: row.created_at }, headcount);
        const summary = [
          `Add rule ${id}: ${await sentenceOf(tx.db, terms)}`,
          ...(view.warning ? [view.warning] : []),
        ];
        const about = { guardedWalletId: terms.walletId, addedRuleId: id };
        await announceTightening(tx, parts, caller, summary, about);
        return view;
      });
      return reply.code(201).send(rule);
    },
  );

  api.put(
    "/api/rules/:id",
    allow(ADMIN, {
      tags,
      summary:
        "Replace a rule: at once if that is plainly as strict, and otherwise after approval or the delay",
      params: idParams,
      body: ruleBody,
      response: CHANGE_RESPONSES,
    }),
    async (request, reply) => {
      const [caller, { id }] = [callerOf(request), request.params];
      const terms = await termsOf(
        parts,
        caller,
        request.body,
        await findRule(store.db, caller, id),
      );
      return respondToChange(parts, request, reply, (tx) => edit(tx.db, caller, id, terms));
    },
  );

  api.delete(
    "/api/rules/:id",
    allow(ADMIN, {
      tags,
      summary: "Delete a rule, after approval or the delay",
      params: idParams,
      response: CHANGE_RESPONSES,
    }),
    (request, reply) =>
      respondToChange(parts, request, reply, (tx, caller) =>
        edit(tx.db, caller, request.params.id, null),
      ),
  );
}
