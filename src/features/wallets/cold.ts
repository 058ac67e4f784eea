import type { AccountParts, Actor } from "../../core/accounts/index.ts";
import { type Answerer, alertPage } from "../../core/alerts/answer-page.ts";
import {
  asReminder,
  isWorthReminding,
  nextReminderAt,
  type Ringer,
} from "../../core/alerts/reminding.ts";
import { fanOut, type News } from "../../core/delivery/fan-out.ts";
import { cancelReminders } from "../../core/delivery/messages.ts";
import { escapeHtml } from "../../core/http/pages.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { type Context, type Db, type Tx, takeTurn } from "../../core/store/store.ts";
import { type Millis, SECOND, WEEK } from "../../lib/clock.ts";
import { toldOfAlert, toldOfAnswer } from "./alert-texts.ts";
import { newsMaker, tell } from "./announcements.ts";
import type { Alert } from "./rules.ts";
import { nameOf, type Wallet, walletsById } from "./wallet.ts";

const BATCH = 100;

/** Cold wallets' spends that nobody has answered for. */
export function unanswered(db: Db) {
  return db
    .selectFrom("wallet_alerts")
    .innerJoin("wallets", "wallets.id", "wallet_alerts.wallet_id")
    .selectAll("wallet_alerts")
    .where("type", "=", "cold_spend")
    .where("acknowledged_at", "is", null);
}

async function ringing(db: Db, alerts: Alert[], now: Millis): Promise<[Alert, News][]> {
  const wallets = await walletsById(
    db,
    alerts.map(({ wallet_id }) => wallet_id),
  );
  const newsOf = await newsMaker(db, now);
  return alerts.map((alert) => {
    const wallet = wallets.get(alert.wallet_id) as Wallet;
    return [alert, newsOf(wallet, toldOfAlert(wallet, alert))];
  });
}

/** Reminds on the same schedule as for a vault. */
export function coldReminderLoop(context: Context): Loop {
  const { store, clock } = context;
  const due = (db: Db): Promise<Alert[]> =>
    db
      .selectFrom("wallet_alerts")
      .selectAll()
      .where("remind_at", "<=", clock.now())
      .limit(BATCH)
      .execute();

  async function remind(tx: Tx): Promise<void> {
    await takeTurn(tx, "events");
    const [alerts, now] = [await due(tx.db), clock.now()];
    for (const { id, detected_at, reminders } of alerts) {
      const next = {
        remind_at: nextReminderAt(detected_at, now) ?? null,
        reminders: reminders + 1,
      };
      await tx.db.updateTable("wallet_alerts").set(next).where("id", "=", id).execute();
    }
    const recent = alerts.filter(({ detected_at }) => isWorthReminding(detected_at, now));
    await cancelReminders(
      tx,
      recent.map(({ id }) => id),
      undefined,
      "wallet_alert_id",
    );
    const again = await ringing(tx.db, recent, now);
    await fanOut(
      tx,
      again.map(([alert, news]) => asReminder(news, alert.reminders + 1, alert.detected_at)),
    );
  }

  return new Loop(context, {
    purpose: "queue reminders of cold wallets",
    period: () => 10 * SECOND,
    async step() {
      if ((await due(store.db)).length === 0) return;
      await store.write(remind);
      return "again";
    },
  });
}

export const ringColdAlerts: Ringer = async (tx, endpointIds, now, visibility) => {
  if (endpointIds.length === 0) return;
  const owners = tx.db.selectFrom("accounts").select("workspace_id").where("is_owner", "=", 1);
  const alerts = await unanswered(tx.db)
    .where("workspace_id", "=", visibility === "all" ? owners : visibility)
    .where("detected_at", ">", now - WEEK)
    .orderBy("wallet_alerts.id", "desc")
    .limit(BATCH)
    .execute();
  const open = await ringing(tx.db, alerts, now);
  await fanOut(
    tx,
    open.map(([, news]) => ({
      ...news,
      only: (one) => endpointIds.includes(one.id) && news.only?.(one) !== false,
    })),
  );
};

/** Stops the reminders of one alert, if it has any. */
export async function answer(
  tx: Tx,
  { clock, audit }: AccountParts,
  who: Actor,
  id: number,
): Promise<void> {
  await takeTurn(tx, "events");
  const open = await unanswered(tx.db).where("wallet_alerts.id", "=", id).executeTakeFirst();
  if (!open) return;
  const now = clock.now();
  await tx.db
    .updateTable("wallet_alerts")
    .set({ acknowledged_at: now, remind_at: null })
    .where("id", "=", id)
    .execute();
  await cancelReminders(tx, [id], undefined, "wallet_alert_id");
  const wallet = (await walletsById(tx.db, [open.wallet_id])).get(open.wallet_id) as Wallet;
  await tell(tx, [[wallet, toldOfAnswer(wallet, open, who.actor)]], now);
  const actor = { actor: who.actor, workspaceId: wallet.workspace_id };
  await audit.record(tx, actor, "wallet.acknowledged", { walletAlertId: id, txHash: open.hash });
}

export function coldAnswerer(parts: AccountParts): Answerer {
  const { store } = parts;
  return async ({ message, who, answering }) => {
    const id = message.wallet_alert_id ?? 0;
    if (answering && id) await store.write((tx) => answer(tx, parts, who, id));
    const alert = await store.db
      .selectFrom("wallet_alerts")
      .innerJoin("wallets", "wallets.id", "wallet_alerts.wallet_id")
      .select(["label", "handle", "guarded", "wallet_alerts.network", "hash", "acknowledged_at"])
      .where("wallet_alerts.id", "=", id)
      .executeTakeFirst();
    if (!alert) return undefined;
    const facts = `<p><strong>${escapeHtml(nameOf(alert))}</strong> on ${alert.network}, by the transaction <code>${alert.hash}</code>.</p>`;
    return alertPage(
      alert.guarded ? "A wallet is being spent without Belfry" : "A cold wallet is being spent",
      facts,
      "move what is left now",
      alert.acknowledged_at === null,
    );
  };
}
