// Belfry's rules, as a BitGo wallet's policy.
import type { OwnApi } from "../../core/http/own-api.ts";
import { SECOND } from "../../lib/clock.ts";
import type { BookView, RuleView } from "../cosigner/index.ts";
import type { Coin } from "./coins.ts";
import { idOf } from "./ids.ts";
import type { Wallet } from "./wallet-lookup.ts";

export type Rule = Omit<RuleView, "createdAt">;

export interface Guard {
  rules: Rule[];
  /** Empty unless a rule names one. */
  books: BookView[];
}

export const RULE_TYPES = {
  allow_list: "coinAddressWhitelist",
  block_list: "coinAddressBlacklist",
  amount: "velocityLimit",
  velocity: "velocityLimit",
  every: "allTx",
  webhook: "webhook",
} as const;

async function readGuard(own: OwnApi): Promise<Guard> {
  const { rules } = await own.get<{ rules: Rule[] }>("rules");
  if (rules.every(({ bookId }) => bookId === undefined)) return { rules, books: [] };
  return { rules, books: (await own.get<{ books: BookView[] }>("address-books")).books };
}

const guards = new WeakMap<OwnApi, Promise<Guard>>();

/** Read once for each `OwnApi`, which a list of wallets shares. After a change, take a new one. */
export function guardOf(own: OwnApi): Promise<Guard> {
  const guard = guards.get(own) ?? readGuard(own);
  guards.set(own, guard);
  return guard;
}

/** At BitGo the client chooses a rule's id. That is its name here. */
export const ruleIdOf = ({ id, name }: Pick<Rule, "id" | "name">): string =>
  name ?? idOf("rule", id);

/** A wallet's own rules, and those of its workspace that can apply to its coin. */
export async function rulesOn({ own, guarded }: Wallet): Promise<Rule[]> {
  return (await guardOf(own)).rules.filter(
    ({ guardedWalletId, asset }) =>
      (guardedWalletId ?? guarded.id) === guarded.id &&
      (asset ?? guarded.network) === guarded.network,
  );
}

export function actionOf({ action, approvals, delayMs = 0 }: Rule): object {
  if (action === "approve") return { type: "getApproval", approvalsRequired: approvals };
  return action === "deny" ? { type: "deny" } : { type: "delay", seconds: delayMs / SECOND };
}

async function conditionOf(rule: Rule, books: BookView[], coin?: Coin): Promise<object> {
  const { limit, windowMs = 0, url, bookId } = rule;
  if (limit !== undefined) return { amountString: limit, timeWindow: windowMs / SECOND };
  if (url !== undefined) return { url };
  if (bookId === undefined || !coin) return {};
  const entries = books.find(({ id }) => id === bookId)?.entries ?? [];
  const inForce = entries.filter(({ id, network }) => id !== null && network === coin.network);
  return { addresses: await Promise.all(inForce.map(({ address }) => coin.toClient(address))) };
}

export async function viewRule(rule: Rule, books: BookView[], coin?: Coin): Promise<object> {
  return {
    id: ruleIdOf(rule),
    coin: coin?.name,
    type: RULE_TYPES[rule.type],
    condition: await conditionOf(rule, books, coin),
    action: actionOf(rule),
    scope: rule.guardedWalletId === null ? "enterprise" : "wallet",
    description: rule.description,
    warning: rule.warning,
  };
}

/** The value of a wallet's `admin.policy`. */
export async function policyOf(wallet: Wallet): Promise<object> {
  const [rules, { books }] = [await rulesOn(wallet), await guardOf(wallet.own)];
  return {
    id: idOf("policy", wallet.guarded.id),
    rules: await Promise.all(rules.map((rule) => viewRule(rule, books, wallet.coin))),
  };
}
