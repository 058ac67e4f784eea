import { parseColumn } from "../../core/store/columns.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import type { Millis } from "../../lib/clock.ts";
import { type Rule, ruleTermsSchema } from "./rules.ts";

export type StoredRule = Rule & { createdAt: Millis };

/** A workspace's rules, the oldest first. They are sealed, as a webhook's URL may hold a password. */
export async function rulesOf(db: Db, secret: Secret, workspaceId: number): Promise<StoredRule[]> {
  const query = db.selectFrom("spending_rules").selectAll().where("workspace_id", "=", workspaceId);
  return (await query.orderBy("id").execute()).map(({ id, terms_sealed, created_at }) => ({
    ...parseColumn(ruleTermsSchema, secret.unseal(terms_sealed), "spending_rules.terms_sealed"),
    id,
    createdAt: created_at,
  }));
}

export function approversOf(db: Db, workspaceId: number) {
  return db
    .selectFrom("members")
    .innerJoin("accounts", "accounts.id", "members.account_id")
    .select(["accounts.id", "public_id as accountId", "email"])
    .where("members.workspace_id", "=", workspaceId)
    .where("approver", "=", 1)
    .orderBy("email")
    .execute();
}

export function membershipOf(db: Db, workspace_id: number, account_id: number) {
  const query = db.selectFrom("members").selectAll();
  return query.where((eb) => eb.and({ workspace_id, account_id })).executeTakeFirst();
}

/**
 * How many have to approve what the rules cannot weigh: a loosening, or a call that Belfry cannot
 * read. It is as many as the strictest rule asks, or that rule could be got round with fewer.
 */
export async function quorumOf(
  db: Db,
  rules: Rule[],
  workspaceId: number,
  ...excluded: number[]
): Promise<number> {
  const strictest = Math.max(1, ...rules.map((rule) => ("approvals" in rule ? rule.approvals : 0)));
  const others = (await approversOf(db, workspaceId)).filter(({ id }) => !excluded.includes(id));
  return Math.max(Math.min(strictest, others.length), 1);
}
