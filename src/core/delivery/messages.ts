import type { Selectable } from "kysely";
import { batches } from "../../lib/batches.ts";
import { DAY, type Millis } from "../../lib/clock.ts";
import { PRUNE_BATCH, type Pruner } from "../store/prune.ts";
import type { Schema } from "../store/schema.ts";
import type { Tx } from "../store/store.ts";
import { EVENT_KINDS, type EventType } from "./event-types.ts";
import { enqueue, type NewDelivery, PRIORITY } from "./outbox.ts";

export type Message = Selectable<Schema["messages"]>;

/** Each has its own share of the outbox, so that no backlog of the one holds up the other. */
export const LANES = { urgent: "urgent channels", routine: "channels" } as const;

const TOPIC = "message";
const KEPT_FOR: Millis = 30 * DAY;

export function isUrgent({ type }: Pick<Message, "type">): boolean {
  return EVENT_KINDS[type as EventType].urgent ?? false;
}

/** Whether it asks its reader for an answer. */
export function isAlert(message: Pick<Message, "type" | "alert_id" | "wallet_alert_id">): boolean {
  if (message.wallet_alert_id !== null) return true;
  return message.type === "vault.triggered" && message.alert_id !== null;
}

/** Gives messages a whole schedule of tries. Those of an endpoint that is off fail at once. */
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
        "alert_id",
        "wallet_alert_id",
        "reminder",
        "messages.workspace_id",
      ])
      .select([
        "endpoints.state",
        "trusted",
        "endpoints.workspace_id as home",
        "watches.created_at",
      ])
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
          // Anyone can register vaults and open them, but nobody can make theirs older than yours.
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
 * Drops these alerts' reminders that have yet to arrive at `quiet` endpoints. An alert's first
 * message still goes, since a program may depend on it, but nobody is waiting for it any more.
 */
export async function cancelReminders(
  tx: Tx,
  alertIds: number[],
  quiet: (endpoint: { id: number; workspace_id: number | null }) => boolean = () => true,
  named: "alert_id" | "wallet_alert_id" = "alert_id",
): Promise<void> {
  for await (const ids of batches(alertIds)) {
    const rows = await tx.db
      .selectFrom("messages")
      .innerJoin("endpoints", "endpoints.id", "messages.endpoint_id")
      .select(["messages.id as message", "reminder", "endpoints.id", "endpoints.workspace_id"])
      .where(named, "in", ids)
      .where("messages.state", "=", "pending")
      .execute();
    const owed = rows.filter(quiet);
    await forget(
      tx,
      owed.filter(({ reminder }) => reminder > 0).map(({ message }) => message),
    );
    for await (const messages of batches(owed.map(({ message }) => message))) {
      await tx.db
        .updateTable("outbox")
        .set({ urgent_since: null })
        .where("subject_id", "in", messages)
        .where("topic", "=", TOPIC)
        .execute();
    }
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
