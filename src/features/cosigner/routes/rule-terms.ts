// A rule as the API takes it and shows it.

import { z } from "zod";
import type { Caller } from "../../../core/accounts/index.ts";
import { bodyOf, oneOf, text, time, units, whole } from "../../../core/http/fields.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import { MINUTE } from "../../../lib/clock.ts";
import { addressFault } from "../../../lib/evm/addresses.ts";
import { acceptTarget } from "../../webhooks/index.ts";
import type { Asset } from "../effects.ts";
import { guardedWallets, nameOf } from "../guarded.ts";
import { refuseFields } from "../orders.ts";
import type { CosignerParts } from "../parts.ts";
import type { StoredRule } from "../rulebook.ts";
import { actionSchema, type Condition, describeRule, type RuleTerms } from "../rules.ts";
import { LONGEST_WAIT } from "../settings.ts";
import { findBook } from "./books.ts";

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
  guardedWalletId: whole(0, Number.MAX_SAFE_INTEGER)
    .nullish()
    .describe("By default it binds every wallet"),
  bookId: whole(0, Number.MAX_SAFE_INTEGER).optional(),
  asset: text(100)
    .optional()
    .describe("From `/api/assets`, or any `network:0x…`. By default, the wallet's own coin"),
  limit: units.optional(),
  windowMs: whole(MINUTE, 12 * LONGEST_WAIT).optional(),
  url: text(2048).optional(),
  delayMs: whole(MINUTE, LONGEST_WAIT).optional(),
  approvals: whole(1, 100).optional(),
});
type Asked = z.infer<typeof ruleBody>;

export const ruleView = ruleBody.extend({
  id: z.int(),
  guardedWalletId: z.int().nullable(),
  limit: z.string().optional(),
  asset: z.string().optional(),
  url: z.string().optional().describe("Only where it leads"),
  description: z.string(),
  createdAt: time,
});
export type RuleView = z.infer<typeof ruleView>;

export function viewRule(rule: StoredRule): RuleView {
  const fields = [...FIELDS[rule.type], ...FIELDS[rule.action]];
  const { id, type, action, walletId: guardedWalletId, createdAt } = rule;
  return {
    ...Object.fromEntries(
      Object.entries(rule).filter(([name]) => fields.some((field) => field === name)),
    ),
    ...("asset" in rule && { asset: rule.asset.id }),
    ...("url" in rule && { url: new URL(rule.url).origin }),
    ...{ id, type, action, guardedWalletId, createdAt },
    description: describeRule(rule),
  };
}

async function assetOf({ rails }: CosignerParts, caller: Caller, id: string): Promise<Asset> {
  const [network = "", token] = id.split(":");
  const tokens = token && !addressFault(token) ? [token.toLowerCase()] : [];
  const known = await rails.get(network)?.assets(caller.workspaceId, tokens);
  const asset = known?.find((one) => one.id.toLowerCase() === id.toLowerCase());
  // A limit on a mistyped address would limit nothing.
  if (asset && asset.decimals !== null) return asset;
  throw new Refusal(
    400,
    `asset: must be one of ${[...rails.keys()].join(", ")}, or network:0x… for an ERC-20 token there`,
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
    // Whoever sends back the URL that they were shown means the one that is stored.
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
  return { type, bookId, bookName: nameOf(book) };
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
    asset: wallet?.network ?? (parts.rails.size === 1 ? [...parts.rails.keys()][0] : undefined),
    ...given,
  };
  const missing = needed.find((field) => asked[field] === undefined);
  if (missing) throw new Refusal(400, `${missing}: is missing`);
  if (wallet && asked.asset?.split(":")[0] !== wallet.network)
    throw new Refusal(400, `asset: that wallet is on ${wallet.network}`);
  const then = actionSchema.parse(asked);
  return { ...(await conditionOf(parts, caller, asked, before)), ...then, walletId };
}
