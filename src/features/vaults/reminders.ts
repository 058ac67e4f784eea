import { asReminder, isWorthReminding, nextReminderAt } from "../../core/alerts/reminding.ts";
import type { Visibility } from "../../core/delivery/events.ts";
import { fanOut, type Listener, type News } from "../../core/delivery/fan-out.ts";
import { cancelReminders } from "../../core/delivery/messages.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { type Context, type Db, type Tx, takeTurn } from "../../core/store/store.ts";
import { type Millis, SECOND, WEEK } from "../../lib/clock.ts";
import { type NamedAlert, namedAlerts, newsOf } from "./announcements.ts";
import { awaits, partyOf } from "./answers.ts";
import type { Responder } from "./responder.ts";
import { openAlertsOf } from "./views.ts";

const BATCH = 100;

const unanswered = (alert: NamedAlert) => (endpoint: Listener) =>
  awaits(alert, partyOf(alert, endpoint.workspace_id));

function due(db: Db, now: Millis): Promise<NamedAlert[]> {
  return namedAlerts(db).where("remind_at", "<=", now).orderBy("remind_at").limit(BATCH).execute();
}

/** Reminds endpoints by the clock, whether or not the last message reached them. */
export function reminderLoop(context: Context & { responder: Responder }): Loop {
  const { store, clock, responder } = context;
  return new Loop(context, {
    purpose: "queue reminders",
    period: () => 10 * SECOND,
    async step() {
      if ((await due(store.db, clock.now())).length === 0) return;
      await store.write((tx) => remind(tx, responder, clock.now()));
      return "again";
    },
  });
}

async function remind(tx: Tx, responder: Responder, now: Millis): Promise<void> {
  await takeTurn(tx, "reminders");
  const alerts = await due(tx.db, now);
  const ringing = alerts.filter(
    (alert) =>
      (awaits(alert, "holder") || awaits(alert, "tower")) &&
      isWorthReminding(alert.first_detected_at, now),
  );
  for (const alert of alerts) {
    const next = ringing.includes(alert) ? nextReminderAt(alert.first_detected_at, now) : undefined;
    await tx.db
      .updateTable("alerts")
      .set({ remind_at: next ?? null, reminders: alert.reminders + 1 })
      .where("id", "=", alert.id)
      .execute();
  }
  // A channel that is down comes back to the latest reminder, and not to a heap of them.
  const ids = ringing.map(({ id }) => id);
  await cancelReminders(tx, ids);
  const remarks = await responder.remarks(tx.db, ids);
  const reminderOf = (alert: NamedAlert): News => {
    const news = newsOf(alert, { type: "vault.triggered", remark: remarks.get(alert.id) }, now);
    return asReminder(news, alert.reminders + 1, alert.first_detected_at);
  };
  await fanOut(
    tx,
    ringing.map((alert) => ({ ...reminderOf(alert), only: unanswered(alert) })),
  );
}

/** The vaults' share of a `Ringer`. */
export async function ringOpenAlerts(
  tx: Tx,
  responder: Responder,
  endpointIds: number[],
  now: Millis,
  visibility: Visibility,
): Promise<void> {
  if (endpointIds.length === 0) return;
  const alerts = await openAlertsOf(tx.db, { visibility })
    .where("first_detected_at", ">", now - WEEK)
    .orderBy("alerts.id", "desc")
    .limit(BATCH)
    .execute();
  const only = ({ id }: Listener): boolean => endpointIds.includes(id);
  const remarks = await responder.remarks(
    tx.db,
    alerts.map(({ id }) => id),
  );
  const ringing = (alert: NamedAlert): News =>
    newsOf(alert, { type: "vault.triggered", remark: remarks.get(alert.id) }, now);
  await fanOut(
    tx,
    alerts.map((alert) => ({ ...ringing(alert), only })),
  );
}
