// Every change to a workspace's policy (the "guard" of the API) goes through here. A tightening
// applies at once. A loosening waits for approvers or for a delay, so that one stolen login cannot
// do it unnoticed. Either ends what was waiting to change the same thing.

import { hash } from "node:crypto";
import { z } from "zod";
import {
  announce,
  belfryActor,
  type Caller,
  type WorkspaceActor,
} from "../../core/accounts/index.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { NOT_SEALED_YET, sealInto } from "../../core/store/sealed.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { counted, exactly } from "../../lib/text.ts";
import { type Approval, membershipOf, quorumOf, summaryOf, votesFor } from "./approvals.ts";
import { overlaps, soleWalletOf, wasTightenedSince } from "./change-subjects.ts";
import type { CosignerParts } from "./parts.ts";
import { rulesOf, settingsOf, settingsUpdate, storeSettings } from "./policy.ts";
import { ruleTermsSchema } from "./rules.ts";
import { reevaluateWaitingSpends } from "./spends.ts";

const MAX_PENDING = 500;

const entrySchema = z.object({
  network: z.string(),
  address: z.string(),
  payee: z.string(),
  label: z.string().nullable(),
});
export type AddressBookEntry = z.infer<typeof entrySchema>;

const changeSchema = z.discriminatedUnion("kind", [
  // Null `terms` delete the rule.
  z.object({
    kind: z.literal("rule"),
    id: z.number(),
    terms: ruleTermsSchema.nullable(),
    name: z.string().optional(),
  }),
  z.object({
    kind: z.literal("entry"),
    bookId: z.number(),
    entry: entrySchema,
    listed: z.boolean(),
  }),
  z.object({ kind: z.literal("approver"), accountId: z.number(), approver: z.boolean() }),
  z.object({ kind: z.literal("settings"), settings: settingsUpdate }),
  z.object({ kind: z.literal("unfreeze"), walletId: z.number().nullable() }),
]);
export type PolicyChange = z.infer<typeof changeSchema>;

export interface Proposal {
  change: PolicyChange;
  summary: string[];
  /** What its requester has to be told, such as that a quorum cannot be reached. */
  warnings?: string[];
  waits: boolean;
}

/** The account id of the approver whom a change removes, or 0. They have no say in that change. */
export const removedApproverOf = (change: PolicyChange | undefined): number =>
  change?.kind === "approver" && !change.approver ? change.accountId : 0;

export function changeOf(approval: Approval, secret: Secret): PolicyChange | undefined {
  if (!approval.change_sealed) return undefined;
  return secret.unsealJson("approvals.change_sealed", approval, changeSchema);
}

export function pendingChangeApprovals(db: Db, workspaceId: number): Promise<Approval[]> {
  return db
    .selectFrom("approvals")
    .selectAll()
    .where((eb) => eb.and({ workspace_id: workspaceId, state: "pending" }))
    .where("spend_id", "is", null)
    .orderBy("id")
    .execute();
}

export async function pendingChanges(
  db: Db,
  secret: Secret,
  workspaceId: number,
): Promise<[Approval, PolicyChange][]> {
  return withChanges(await pendingChangeApprovals(db, workspaceId), secret);
}

/** Leaves out a damaged row, which can never be applied, and must not stop a tightening. */
function withChanges(approvals: Approval[], secret: Secret): [Approval, PolicyChange][] {
  return approvals.flatMap((approval): [Approval, PolicyChange][] => {
    try {
      return [[approval, changeOf(approval, secret) as PolicyChange]];
    } catch {
      return [];
    }
  });
}

/** For an event. `wasTightenedSince` needs `approvalId` to come first. */
function subjectOf(approval: Approval, secret: Secret): object {
  const change = withChanges([approval], secret)[0]?.[1].kind;
  return { approvalId: approval.id, guardedWalletId: approval.guarded_id, change };
}

/** The requests that wait to change the same thing. */
export async function pendingAbout(
  db: Db,
  secret: Secret,
  workspaceId: number,
  change: PolicyChange,
): Promise<Approval[]> {
  const pending = await pendingChanges(db, secret, workspaceId);
  return pending.filter(([, other]) => overlaps(change, other)).map(([approval]) => approval);
}

/** Whether a request is still pending in spite of a later change, as happened before schema 12. */
export async function isOvertaken(
  db: Db,
  secret: Secret,
  approval: Approval,
  change: PolicyChange,
): Promise<boolean> {
  const later = await db
    .selectFrom("approvals")
    .selectAll()
    .where("workspace_id", "=", approval.workspace_id)
    .where("id", ">", approval.id)
    .where("spend_id", "is", null)
    .where("state", "in", ["pending", "approved"])
    .execute();
  if (withChanges(later, secret).some(([, other]) => overlaps(change, other))) return true;
  return wasTightenedSince(db, approval, change);
}

const digestOf = (secret: Secret, change: PolicyChange): string =>
  hash("sha256", secret.digest(`change ${JSON.stringify(change)}`));

/** The requests that a proposal ends. One that it only repeats keeps its place and its votes. */
async function supersededBy(
  db: Db,
  secret: Secret,
  workspaceId: number,
  { change, waits }: Proposal,
): Promise<Approval[]> {
  const superseded: Approval[] = [];
  for (const approval of await pendingAbout(db, secret, workspaceId, change)) {
    const isRepeated = waits && approval.digest === digestOf(secret, change);
    if (!isRepeated || (await isOvertaken(db, secret, approval, change))) superseded.push(approval);
  }
  return superseded;
}

/** Returns the reason if the change can no longer be applied. */
async function apply(
  tx: Tx,
  { secret, clock }: CosignerParts,
  workspace_id: number,
  change: PolicyChange,
): Promise<string | undefined> {
  const { db } = tx;
  await reevaluateWaitingSpends(tx, workspace_id, clock.now());
  switch (change.kind) {
    case "rule": {
      const { id, terms } = change;
      if (!(await rulesOf(db, secret, workspace_id)).some((rule) => rule.id === id))
        return "The rule is gone.";
      if (terms)
        await sealInto(tx, secret, "spending_rules.terms_sealed", { id }, JSON.stringify(terms));
      else await db.deleteFrom("spending_rules").where("id", "=", id).execute();
      return undefined;
    }
    case "entry": {
      const { bookId: book_id, entry, listed } = change;
      const book = await db
        .selectFrom("address_books")
        .select("id")
        .where("id", "=", book_id)
        .executeTakeFirst();
      if (!book) return "The book is gone.";
      const which = { book_id, payee: entry.payee, network: entry.network };
      await db
        .deleteFrom("address_entries")
        .where((eb) => eb.and(which))
        .execute();
      const row = { book_id, ...entry, created_at: clock.now() };
      if (listed) await db.insertInto("address_entries").values(row).execute();
      return undefined;
    }
    case "approver": {
      const member = await membershipOf(db, workspace_id, change.accountId);
      if (!member || (change.approver && member.role === "viewer"))
        return "They are no longer a spender or an admin.";
      await db
        .updateTable("members")
        .set({ approver: change.approver ? 1 : 0 })
        .where((eb) => eb.and({ workspace_id, account_id: change.accountId }))
        .execute();
      return undefined;
    }
    case "settings":
      return void (await storeSettings(tx, workspace_id, change.settings));
    case "unfreeze":
      if (change.walletId === null) await storeSettings(tx, workspace_id, { frozenAt: null });
      else
        await db
          .updateTable("guarded_wallets")
          .set({ frozen_at: null })
          .where("id", "=", change.walletId)
          .execute();
      return undefined;
  }
}

export function announceTightening(
  tx: Tx,
  parts: CosignerParts,
  who: WorkspaceActor,
  summary: string[],
  about: { guardedWalletId: number | null; addedRuleId?: number },
): Promise<void> {
  const title = `The co-signer's guard was changed: ${summary[0]}`;
  const body = `${summary.join("\n")}\n\nThis was done by ${who.actor}.`;
  return announce(tx, parts, who, {
    type: "guard.tightened",
    title,
    body,
    data: { summary, ...about },
  });
}

/** Stores a loosening to wait for approvers or the delay. A duplicate gets the existing approval. */
async function openRequest(
  tx: Tx,
  parts: CosignerParts,
  caller: Caller,
  change: PolicyChange,
  summary: string[],
): Promise<Approval> {
  const { secret, clock } = parts;
  const { workspaceId, account, actor } = caller;
  const text = JSON.stringify(change);
  const digest = digestOf(secret, change);
  const pending = await pendingChangeApprovals(tx.db, workspaceId);
  const same = pending.find((approval) => approval.digest === digest);
  if (same) return same;
  if (pending.length >= MAX_PENDING)
    throw new Refusal(409, `${MAX_PENDING} changes are waiting already.`);

  const { changeDelayMs } = await settingsOf(tx.db, workspaceId);
  const rules = await rulesOf(tx.db, secret, workspaceId);
  const needed = await quorumOf(tx.db, rules, workspaceId, account.id, removedApproverOf(change));
  const approval = await tx.db
    .insertInto("approvals")
    .values({
      workspace_id: workspaceId,
      change_sealed: NOT_SEALED_YET,
      guarded_id: soleWalletOf(change, rules),
      summary: JSON.stringify(summary),
      digest,
      state: "pending",
      needed,
      requested_by: account.id,
      requester: actor,
      created_at: clock.now(),
      ready_at: clock.now() + changeDelayMs,
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  approval.change_sealed = await sealInto(tx, secret, "approvals.change_sealed", approval, text);
  await announce(tx, parts, caller, {
    type: "guard.loosening",
    title: `${actor} asks to loosen the co-signer's guard`,
    body: `${summary.join("\n")}\n\nIt takes effect in ${exactly(changeDelayMs)}, or after ${counted(needed, "approval")}. If you did not expect it, reject it or freeze.`,
    data: { ...subjectOf(approval, secret), summary, readyAt: approval.ready_at },
  });
  return approval;
}

/** Applies a change, or returns the `approval` that it waits for. `ended` are those it replaces. */
export async function propose(
  tx: Tx,
  parts: CosignerParts,
  caller: Caller,
  proposal: Proposal,
): Promise<{ approval?: Approval; ended: Approval[] }> {
  const { change, warnings = [], waits } = proposal;
  const ended = await supersededBy(tx.db, parts.secret, caller.workspaceId, proposal);
  const reason = `A later change by ${caller.actor} took its place: ${proposal.summary.join(" ")}`;
  for (const earlier of ended) await closeChange(tx, parts, caller, earlier, "cancelled", reason);
  const summary = [...proposal.summary, ...warnings];
  if (waits) return { approval: await openRequest(tx, parts, caller, change, summary), ended };
  const rules = await rulesOf(tx.db, parts.secret, caller.workspaceId);
  await apply(tx, parts, caller.workspaceId, change);
  await announceTightening(tx, parts, caller, summary, {
    guardedWalletId: soleWalletOf(change, rules),
  });
  return { ended };
}

export async function closeChange(
  tx: Tx,
  parts: CosignerParts,
  who: WorkspaceActor,
  approval: Approval,
  state: "rejected" | "cancelled",
  reason: string,
): Promise<void> {
  await tx.db
    .updateTable("approvals")
    .set({ state, reason })
    .where("id", "=", approval.id)
    .execute();
  const summary = summaryOf(approval);
  await announce(tx, parts, who, {
    type: "approval.closed",
    title: `A change to the co-signer's guard was ${state}`,
    body: `${summary.join("\n")}\n\n${reason}`,
    data: { ...subjectOf(approval, parts.secret), state, reason },
  });
}

/** The reason, if a change of members since the request has voided it. */
async function whyLapsed(
  db: Db,
  { workspace_id, requested_by, created_at }: Approval,
  change: PolicyChange,
): Promise<string | undefined> {
  if ((await membershipOf(db, workspace_id, requested_by))?.role !== "admin")
    return "Its requester is no longer an admin.";
  if (change.kind !== "approver" || !change.approver) return undefined;
  const member = await membershipOf(db, workspace_id, change.accountId);
  return member && member.added_at > created_at
    ? "They were removed from the workspace after it was asked for."
    : undefined;
}

/** Applies a pending change once its delay has passed, or enough approvers have agreed. */
export async function reviewChange(
  tx: Tx,
  parts: CosignerParts,
  approval: Approval,
): Promise<void> {
  const { id, workspace_id: workspaceId, requested_by } = approval;
  const belfry = belfryActor(workspaceId);
  const change = changeOf(approval, parts.secret) as PolicyChange;
  if (await isOvertaken(tx.db, parts.secret, approval, change))
    return closeChange(tx, parts, belfry, approval, "cancelled", "A later change took its place.");
  const rules = await rulesOf(tx.db, parts.secret, workspaceId);
  const needed = Math.max(
    await quorumOf(tx.db, rules, workspaceId, requested_by, removedApproverOf(change)),
    approval.needed,
  );
  await tx.db.updateTable("approvals").set({ needed }).where("id", "=", id).execute();
  const votes = await votesFor(tx.db, approval);
  if (votes.length < needed && parts.clock.now() < (approval.ready_at as number)) return;

  const obstacle =
    (await whyLapsed(tx.db, approval, change)) ?? (await apply(tx, parts, workspaceId, change));
  if (obstacle) return closeChange(tx, parts, belfry, approval, "cancelled", obstacle);
  const reason =
    votes.length < needed
      ? "Nobody objected in time."
      : `It was approved by ${votes.join(" and ")}.`;
  await tx.db
    .updateTable("approvals")
    .set({ state: "approved", reason })
    .where("id", "=", id)
    .execute();
  const summary = summaryOf(approval);
  await announce(tx, parts, belfry, {
    type: "guard.loosened",
    title: "The co-signer's guard has been loosened",
    body: `${summary.join("\n")}\n\nIt was asked for by ${approval.requester}. ${reason}`,
    data: { ...subjectOf(approval, parts.secret), summary, reason },
  });
}
