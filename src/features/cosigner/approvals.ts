import type { Selectable } from "kysely";
import { z } from "zod";
import { parseColumn } from "../../core/store/columns.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Db } from "../../core/store/store.ts";
import { settingsOf } from "./policy.ts";
import type { Rule } from "./rules.ts";
import { findSpend } from "./spends.ts";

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
 * How many approvals are needed for what no rule can assess: a loosening of the policy, or a call
 * that Belfry cannot decode. It matches the strictest rule, or fewer people could bypass that rule.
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

export type Approval = Selectable<Schema["approvals"]>;

const summarySchema = z.array(z.string());
export const summaryOf = ({ summary }: Approval): string[] =>
  parseColumn(summarySchema, summary, "approvals.summary");

export function findApproval(
  db: Db,
  which: Pick<Approval, "id"> | Pick<Approval, "spend_id">,
): Promise<Approval | undefined> {
  const query = db.selectFrom("approvals").selectAll();
  return query.where((eb) => eb.and(which)).executeTakeFirst();
}

/** The emails of those who approved and are still approvers. */
export async function votesFor(db: Db, { id, workspace_id }: Approval): Promise<string[]> {
  const query = db.selectFrom("approval_votes").select("account_id").where("approval_id", "=", id);
  const voters = (await query.execute()).map(({ account_id }) => account_id);
  const approvers = await approversOf(db, workspace_id);
  return approvers.filter((one) => voters.includes(one.id)).map(({ email }) => email);
}

/**
 * Whether `voterId` recently added `accountId` to the workspace, directly or through others.
 * Without this check, a thief with an approver's login could add a second account, make a request
 * from it, and approve that. A broken or circular chain of sponsors may be deliberate, so it counts
 * as true.
 */
export async function isSponsoredBy(
  db: Db,
  { workspace_id, created_at }: Approval,
  accountId: number,
  voterId: number,
): Promise<boolean> {
  const { changeDelayMs, frozenAt } = await settingsOf(db, workspace_id);
  const since = Math.min(created_at, frozenAt ?? created_at) - changeDelayMs;
  for (let id = accountId, trail = new Set<number>(); !trail.has(id); ) {
    trail.add(id);
    const member = await membershipOf(db, workspace_id, id);
    if (!member || id === voterId) return true;
    if (member.sponsor_id === null || member.approver) return false;
    if (member.added_at <= since && !member.doubted) return false;
    id = member.sponsor_id;
  }
  return true;
}

/** Undefined if this account may approve the request. */
export async function whyCannotApprove(
  db: Db,
  approval: Approval,
  voterId: number,
): Promise<string | undefined> {
  const { workspace_id, requested_by, spend_id } = approval;
  const builder = spend_id === null ? undefined : (await findSpend(db, spend_id))?.built_by;
  const requesters = [...new Set([requested_by, builder ?? requested_by])];
  if (requesters.includes(voterId)) return "Nobody approves their own request.";
  if (!(await membershipOf(db, workspace_id, voterId))?.approver) return "You are not an approver.";
  for (const requester of requesters) {
    if (!(await isSponsoredBy(db, approval, requester, voterId))) continue;
    return "Its requester has left, or joined through you, lately or just before a freeze, so this counts as your own request.";
  }
  return undefined;
}
