import type { Selectable, Updateable } from "kysely";
import { z } from "zod";
import { announce, refundTokens, type WorkspaceActor } from "../../core/accounts/index.ts";
import type { EventType } from "../../core/delivery/event-types.ts";
import { parseColumn } from "../../core/store/columns.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { type Effects, effectsSchema } from "./effects.ts";
import { guardedById, quotedName } from "./guarded-wallets.ts";
import type { CosignerParts } from "./parts.ts";
import { type Check, checkView } from "./rules.ts";
import { describeSpend } from "./spend-summary.ts";

export type Spend = Selectable<Schema["spends"]>;

/** Belfry has not signed these, so they can simply be dropped. */
export const UNDECIDED = ["unsigned", "waiting"] as const;
/** Belfry has signed these, and they may yet confirm. */
export const IN_FLIGHT = ["signed", "broadcast"] as const;

export const isUndecided = ({ state }: Spend): boolean =>
  state === "unsigned" || state === "waiting";
export const isInFlight = ({ state }: Spend): boolean =>
  state === "signed" || state === "broadcast";

export const hasLeft = ({ left_at }: Spend): boolean => left_at !== null;

export const effectsOf = ({ effects }: Pick<Spend, "effects">): Effects =>
  parseColumn(effectsSchema, effects, "spends.effects");

const reasonsSchema = z.array(checkView);
export const reasonsOf = ({ reasons }: Spend): Check[] =>
  parseColumn(reasonsSchema, reasons, "spends.reasons");

/** The id of the original spend, which identifies it together with all its replacements. */
export const rootIdOf = ({ id, root_id }: Pick<Spend, "id" | "root_id">): number => root_id ?? id;

export function findSpend(db: Db, id: number): Promise<Spend | undefined> {
  return db.selectFrom("spends").selectAll().where("id", "=", id).executeTakeFirst();
}

/** For an id that a stored row refers to. Spends are never deleted. */
export const spendById = async (db: Db, id: number): Promise<Spend> =>
  (await findSpend(db, id)) as Spend;

/** A spend and its replacements, the oldest first. */
export function versionsOf(db: Db, rootId: number): Promise<Spend[]> {
  const query = db.selectFrom("spends").selectAll().orderBy("id");
  return query.where((eb) => eb("id", "=", rootId).or("root_id", "=", rootId)).execute();
}

export function openSpendsOf(db: Db, guardedId: number): Promise<Spend[]> {
  const query = db.selectFrom("spends").selectAll().where("guarded_id", "=", guardedId);
  return query.where("state", "in", [...UNDECIDED, ...IN_FLIGHT]).execute();
}

export function updateSpend(
  { db }: Tx,
  id: number,
  changes: Updateable<Schema["spends"]>,
): Promise<Spend> {
  const update = db.updateTable("spends").set(changes).where("id", "=", id);
  return update.returningAll().executeTakeFirstOrThrow();
}

export async function releaseClaims({ db }: Tx, spend: Spend): Promise<void> {
  await db.deleteFrom("spend_claims").where("spend_id", "=", spend.id).execute();
}

const HEADLINES = {
  "spend.built": "awaits the user's signature",
  "spend.waiting": "is waiting",
  "spend.denied": "was denied",
  "spend.signed": "was co-signed",
  "spend.broadcast": "was sent",
  "spend.stuck": "cannot be sent",
  "spend.confirmed": "has confirmed",
  "spend.replaced": "was replaced",
  "spend.reorged": "is pending again",
  "spend.rejected": "was rejected",
  "spend.cancelled": "was cancelled",
  "spend.expired": "has expired",
} satisfies Partial<Record<EventType, string>>;

export async function announceSpend(
  tx: Tx,
  parts: CosignerParts,
  who: WorkspaceActor,
  type: keyof typeof HEADLINES,
  spend: Spend,
  remark = spend.error,
): Promise<void> {
  const wallet = await guardedById({ ...parts, db: tx.db }, spend.guarded_id);
  const { id, network, digest, hash, requester } = spend;
  const summary = await describeSpend(tx.db, spend);
  const lines =
    summary.length > 12 ? [...summary.slice(0, 10), "…", ...summary.slice(-1)] : summary;
  const approvals = tx.db.selectFrom("approvals").select("id as approvalId");
  const approval = await approvals.where("spend_id", "=", id).executeTakeFirst();
  await announce(tx, parts, who, {
    type,
    network,
    title: `Spend ${id} from ${quotedName(wallet)} ${HEADLINES[type]}`,
    body: [lines.join("\n"), remark, `It was asked for by ${requester}.`]
      .filter(Boolean)
      .join("\n\n"),
    data: {
      spendId: id,
      guardedWalletId: wallet.id,
      digest,
      txHash: hash,
      summary,
      remark,
      ...approval,
    },
    subjectId: type === "spend.stuck" ? id : undefined,
  });
}

/** Closes a spend that has no signature of Belfry's, closes its approval, and releases its coins. */
export async function closeSpend(
  tx: Tx,
  parts: CosignerParts,
  who: WorkspaceActor,
  spend: Spend,
  state: "denied" | "rejected" | "cancelled" | "expired",
  error: string,
): Promise<void> {
  const ended = await updateSpend(tx, spend.id, { state, error, due_at: null, signature: null });
  await releaseClaims(tx, spend);
  await refundTokens(tx, spend.id);
  await tx.db
    .updateTable("approvals")
    .set({ state, reason: error })
    .where("spend_id", "=", spend.id)
    .execute();
  await announceSpend(tx, parts, who, `spend.${state}`, ended);
}

/** Makes a workspace's waiting spends due now, so that they are evaluated under its new policy. */
export async function reevaluateWaitingSpends(
  tx: Tx,
  workspaceId: number,
  now: number,
): Promise<void> {
  const waiting = tx.db.updateTable("spends").where("state", "=", "waiting");
  await waiting.set({ due_at: now }).where("workspace_id", "=", workspaceId).execute();
  tx.announce("spends");
}
