import { nextReminderAt } from "../../core/alerts/index.ts";
import { type Delivery, enqueue, PRIORITY, withdraw } from "../../core/delivery/outbox.ts";
import type { Topic } from "../../core/delivery/push/topic.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { type Millis, SECOND } from "../../lib/clock.ts";
import { announceAlerts } from "./announcements.ts";
import { isOpen } from "./rules.ts";
import { type Notification, wordAlert } from "./texts.ts";

export const PUSH_TOPIC = "vault.push";

function withRegistration(db: Db) {
  return db
    .selectFrom("alerts")
    .innerJoin("registrations", "registrations.watch_id", "alerts.watch_id")
    .selectAll();
}

type Row = Awaited<ReturnType<ReturnType<typeof withRegistration>["execute"]>>[number];

function notificationOf(row: Row, attemptCount: number): Notification {
  return {
    vaultId: row.vault_id,
    walletUUID: row.wallet_uuid,
    walletName: row.wallet_name,
    vaultNumber: row.vault_number,
    watchtowerId: row.watchtower_id,
    txid: row.txid,
    attemptCount,
    firstDetectedAt: Math.floor(row.first_detected_at / SECOND),
    networkId: row.network,
  };
}

/** A device's open alerts, from the moment of detection: the first attempt counts as begun. */
export async function openAlerts(
  db: Db,
  deviceId: number,
  network: NetworkName,
): Promise<Notification[]> {
  const rows = await withRegistration(db)
    .where("device_id", "=", deviceId)
    .where("registrations.network", "=", network)
    .orderBy("alerts.id")
    .execute();
  return rows.filter(isOpen).map((row) => notificationOf(row, Math.max(row.attempts, 1)));
}

/** Closes the alert that exists now, if any. Returns false when the device has no such vault. */
export async function acknowledge(
  tx: Tx,
  who: { deviceId: number; network: NetworkName; vaultId: string },
  now: Millis,
): Promise<boolean> {
  const registration = await tx.db
    .selectFrom("registrations")
    .select("watch_id")
    .where("device_id", "=", who.deviceId)
    .where("network", "=", who.network)
    .where("vault_id", "=", who.vaultId)
    .executeTakeFirst();
  if (!registration) return false;
  const closed = await tx.db
    .updateTable("alerts")
    .set({ acknowledged_at: now })
    .where("watch_id", "=", registration.watch_id)
    .where("acknowledged_at", "is", null)
    .where("superseded_at", "is", null)
    .returning("id")
    .execute();
  await withdraw(
    tx,
    PUSH_TOPIC,
    closed.map(({ id }) => id),
  );
  const more = { by: "the phone" };
  await announceAlerts(
    tx,
    closed.map(({ id }) => ({ alertId: id, type: "vault.acknowledged", more })),
    now,
  );
  return true;
}

/** Queues the next push of each open alert: now if none got through, or else its reminder. */
export async function queuePushes(tx: Tx, alertIds: number[], priority: number): Promise<void> {
  const rows = await inBatches(alertIds, (ids) =>
    withRegistration(tx.db).where("alerts.id", "in", ids).execute(),
  );
  const pushes = rows.filter(isOpen).flatMap((row) => {
    const { first_detected_at: first, last_sent_at: last } = row;
    // Due at time 0, so that a wall clock which steps back cannot delay it.
    const dueAt = last === null ? 0 : nextReminderAt(first, last);
    if (dueAt === undefined) return [];
    const address = { channel: "expo", recipient_id: row.device_id };
    return [
      {
        ...address,
        topic: PUSH_TOPIC,
        subject_id: row.id,
        priority,
        due_at: dueAt,
        urgent_since: dueAt || first,
      },
    ];
  });
  await enqueue(tx, pushes);
}

const alertsOf = (deliveries: Delivery[]): number[] => deliveries.map((one) => one.subject_id);

/**
 * A push's text is written when it is sent, so a retry carries the newest txid, name and language.
 */
export const pushTopic: Topic = {
  async word(db, deliveries, now) {
    const rows = await withRegistration(db)
      .where("alerts.id", "in", alertsOf(deliveries))
      .execute();
    const open = new Map(rows.filter(isOpen).map((row) => [row.id, row]));
    return new Map(
      deliveries.flatMap(({ id, subject_id }) => {
        const row = open.get(subject_id);
        if (!row) return [];
        const notification = notificationOf(row, row.attempts + 1);
        return [[id, wordAlert(notification, row.locale, now - row.first_detected_at)]];
      }),
    );
  },

  async delivered(tx, deliveries, now) {
    await tx.db
      .updateTable("alerts")
      .set((eb) => ({
        attempts: eb("attempts", "+", 1),
        last_sent_at: now,
        first_sent_at: eb.fn.coalesce("first_sent_at", eb.val(now)),
      }))
      .where("id", "in", alertsOf(deliveries))
      .execute();
    // An alert has one reminder pending at most, even when a late receipt made a push go twice.
    await withdraw(tx, PUSH_TOPIC, alertsOf(deliveries));
    await queuePushes(tx, alertsOf(deliveries), PRIORITY.again);
  },

  async undelivered(tx, deliveries) {
    await tx.db
      .updateTable("alerts")
      .set((eb) => ({ attempts: eb("attempts", "-", 1) }))
      .where("id", "in", alertsOf(deliveries))
      .execute();
    await withdraw(tx, PUSH_TOPIC, alertsOf(deliveries));
  },
};
