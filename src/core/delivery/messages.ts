import type { Selectable } from "kysely";
import { batches } from "../../lib/batches.ts";
import { DAY, type Millis } from "../../lib/clock.ts";
import { PRUNE_BATCH, type Pruner } from "../store/prune.ts";
import type { Schema } from "../store/schema.ts";
import type { Db, Tx } from "../store/store.ts";
import { EVENT_KINDS, type EventType } from "./event-types.ts";
import { enqueue, type NewDelivery, PRIORITY } from "./outbox.ts";

export type Message = Selectable<Schema["messages"]>;

/** Each lane is drained separately, so that a backlog of routine messages delays no urgent one. */
export const LANES = { urgent: "urgent channels", routine: "channels" } as const;

const TOPIC = "message";
const KEPT_FOR: Millis = 30 * DAY;

export function isUrgent({ type }: Pick<Message, "type">): boolean {
  return EVENT_KINDS[type as EventType].urgent ?? false;
}

/** Whether it asks its reader for an answer. */
export function isAlert({ alert_state_id }: Pick<Message, "alert_state_id">): boolean {
  return alert_state_id !== null;
}

/** A query for the workspace of the tower's owner, whom the channels of `--notify` belong to. */
export function ownersWorkspace(db: Db) {
  return db.selectFrom("accounts").select("workspace_id").where("is_owner", "=", 1).limit(1);
}

/** Starts the messages' retry schedule afresh. Those for an endpoint that is off fail at once. */
export async function queue(tx: Tx, messageIds: number[], now: Millis): Promise<void> {
  for await (const ids of batches(messageIds)) {
    const rows = await tx.db
      .selectFrom("messages")
      .innerJoin("endpoints", "endpoints.id", "messages.endpoint_id")
      .leftJoin("alerts", "alerts.id", "messages.alert_id")
      .leftJoin("watches", "watches.id", "alerts.watch_id")
      .select([
        "messages.id",
        "endpoint_id",
        "type",
        "alert_state_id",
        "reminder",
        "messages.workspace_id",
      ])
      .select(["endpoints.state", "trusted", "watches.created_at"])
      .select(({ fn }) => fn.coalesce("endpoints.workspace_id", ownersWorkspace(tx.db)).as("home"))
      .where("messages.id", "in", ids)
      .orderBy("messages.id")
      .execute();
    await unqueue(tx, ids);
    await tx.db
      .updateTable("messages")
      .set({ state: "pending", queued_at: now, tries: 0, retry_at: null })
      .where("id", "in", ids)
      .execute();
    const off = rows.filter(({ state }) => state !== "active").map(({ id }) => id);
    await abandon(tx, off, "the webhook was off", now);
    const deliveries = rows
      .filter(({ state }) => state === "active")
      .map((row): NewDelivery => {
        const first = isUrgent(row) && row.reminder === 0;
        const own = row.home !== null && row.home === row.workspace_id;
        return {
          channel: isUrgent(row) ? LANES.urgent : LANES.routine,
          topic: TOPIC,
          subject_id: row.id,
          recipient_id: row.endpoint_id,
          priority: first ? PRIORITY.live : PRIORITY.past,
          // Older vaults go first: anyone can register vaults and open them, but nobody can
          // backdate one.
          due_at: first && !own ? Math.min(row.created_at ?? 0, now) : 0,
          // Only the operator's own channels bear on the tower's health.
          urgent_since: isAlert(row) && row.trusted ? now : null,
        };
      });
    await enqueue(tx, deliveries);
  }
}

/** Stops trying. The messages stay, as failures that can be replayed. */
export async function abandon(
  tx: Tx,
  messageIds: number[],
  error: string,
  now: Millis,
): Promise<void> {
  for await (const ids of batches(messageIds)) {
    await unqueue(tx, ids);
    await tx.db
      .updateTable("messages")
      .set(({ fn, val }) => ({
        state: "failed",
        error: fn.coalesce("error", val(error)),
        tried_at: fn.coalesce("tried_at", val(now)),
        retry_at: null,
      }))
      .where("id", "in", ids)
      .execute();
  }
}

export async function unqueue(tx: Tx, ids: number[]): Promise<void> {
  await tx.db
    .deleteFrom("outbox")
    .where("subject_id", "in", ids)
    .where("topic", "=", TOPIC)
    .execute();
}

export async function forget(tx: Tx, messageIds: number[]): Promise<void> {
  for await (const ids of batches(messageIds)) {
    await unqueue(tx, ids);
    await tx.db.deleteFrom("attempts").where("message_id", "in", ids).execute();
    await tx.db.deleteFrom("messages").where("id", "in", ids).execute();
  }
}

/**
 * Drops the reminders among these queued messages. An alert's first message still goes, since a
 * program may depend on it, but its delay no longer counts against the tower's health.
 */
export async function dropReminders(tx: Tx, messageIds: number[]): Promise<void> {
  for await (const ids of batches(messageIds)) {
    const query = tx.db.selectFrom("messages").select("id").where("id", "in", ids);
    const reminders = await query.where("reminder", ">", 0).execute();
    await forget(
      tx,
      reminders.map(({ id }) => id),
    );
    await tx.db
      .updateTable("outbox")
      .set({ urgent_since: null })
      .where("subject_id", "in", ids)
      .where("topic", "=", TOPIC)
      .execute();
  }
}

export const pruneMessages: Pruner = async (tx, now) => {
  const old = await tx.db
    .selectFrom("messages")
    .select("id")
    .where("state", "in", ["delivered", "failed"])
    .where("queued_at", "<", now - KEPT_FOR)
    .limit(PRUNE_BATCH)
    .execute();
  await forget(
    tx,
    old.map(({ id }) => id),
  );
  return old.length;
};
