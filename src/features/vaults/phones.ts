import { nextReminderAt } from "../../core/alerts/index.ts";
import { type Delivery, enqueue, PRIORITY, withdraw } from "../../core/delivery/outbox.ts";
import type { Topic } from "../../core/delivery/push/topic.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { MINUTE, type Millis, SECOND } from "../../lib/clock.ts";
import { announceAlerts } from "./announcements.ts";
import { isOpen } from "./rules.ts";
import { languageOf, type Notification, wordAlert } from "./texts.ts";

export const PUSH_TOPIC = "vault.push";

/** The app takes an alert for its own doing if it comes within this time of its opening the vault. */
const AHEAD: Millis = 5 * MINUTE;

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
  const { watch_id } = registration;
  const current = await tx.db
    .selectFrom("alerts")
    .select(["id", "acknowledged_at"])
    .where("watch_id", "=", watch_id)
    .where("superseded_at", "is", null)
    .executeTakeFirst();
  if (current?.acknowledged_at === null) await close(tx, [current.id], now);
  // The app also acknowledges each push that it gets, and that says nothing of a later opening.
  else if (now - (current?.acknowledged_at ?? 0) > AHEAD) await noteAhead(tx, [watch_id], now);
  return true;
}

async function noteAhead(tx: Tx, watchIds: number[], at: Millis | null): Promise<void> {
  const update = tx.db.updateTable("registrations").set({ acknowledged_ahead_at: at });
  await update.where("watch_id", "in", watchIds).execute();
}

async function close(tx: Tx, alertIds: number[], now: Millis): Promise<void> {
  const closed = await tx.db
    .updateTable("alerts")
    .set({ acknowledged_at: now })
    .where("id", "in", alertIds)
    .where("acknowledged_at", "is", null)
    .returning("id")
    .execute();
  await withdraw(tx, PUSH_TOPIC, alertIds);
  const more = { by: "the phone" };
  await announceAlerts(
    tx,
    closed.map(({ id }) => ({ alertId: id, type: "vault.acknowledged", more })),
    now,
  );
}

/** Once a phone has rung, an acknowledgement from just before the opening counts as its answer. */
async function closeIfExpected(tx: Tx, alertIds: number[], now: Millis): Promise<void> {
  const rows = await withRegistration(tx.db)
    .where("alerts.id", "in", alertIds)
    .where("acknowledged_ahead_at", "is not", null)
    .execute();
  const expected = rows.filter(({ first_detected_at, acknowledged_ahead_at }) => {
    const lead = first_detected_at - (acknowledged_ahead_at ?? 0);
    return lead >= 0 && lead <= AHEAD;
  });
  if (expected.length === 0) return;
  await noteAhead(
    tx,
    expected.map(({ watch_id }) => watch_id),
    null,
  );
  await close(
    tx,
    expected.map(({ id }) => id),
    now,
  );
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

/** The language of each phone's latest registration. */
export async function languagesOf(
  db: Db,
  deviceIds: number[],
): Promise<(deviceId: number) => ReturnType<typeof languageOf>> {
  const rows = await db
    .selectFrom("registrations")
    .select(["device_id", "locale"])
    .where("device_id", "in", deviceIds)
    .orderBy("watch_id")
    .execute();
  const locales = new Map(rows.map(({ device_id, locale }) => [device_id, locale]));
  return (deviceId) => languageOf(locales.get(deviceId) ?? "");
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
    await closeIfExpected(tx, alertsOf(deliveries), now);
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
