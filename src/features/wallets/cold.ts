import type { AlertKind } from "../../core/alerts/index.ts";
import type { Db } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import { acknowledgementEvent, alertEvent } from "./alert-texts.ts";
import { announceWallets, eventBuilder, type WalletEvent } from "./announcements.ts";
import type { Alert } from "./rules.ts";
import { type Wallet, walletsOfAlerts } from "./wallet.ts";

/** Cold wallets' spends that nobody has answered for. */
export function unanswered(db: Db) {
  return db
    .selectFrom("wallet_alerts")
    .innerJoin("wallets", "wallets.id", "wallet_alerts.wallet_id")
    .selectAll("wallet_alerts")
    .where("type", "=", "cold_spend")
    .where("acknowledged_at", "is", null);
}

/** The spends of cold wallets, for the core to remind of. A subject is a row of `wallet_alerts`. */
export const coldAlerts: AlertKind = {
  type: "wallet.alert",

  async describe(db, states, now) {
    const ids = states.map(({ subject_id }) => subject_id);
    const rows = await inBatches(ids, (batch) =>
      db.selectFrom("wallet_alerts").selectAll().where("id", "in", batch).execute(),
    );
    const alerts = new Map(rows.map((row) => [row.id, row]));
    const [wallets, buildEvent] = [await walletsOfAlerts(db, rows), await eventBuilder(db, now)];
    return ids.map((id) => {
      const alert = alerts.get(id);
      const wallet = alert && wallets.get(alert.wallet_id);
      return wallet && buildEvent(wallet, alertEvent(wallet, alert));
    });
  },

  async answered(tx, answers, { actor }, { audit, clock }) {
    const now = clock.now();
    const alerts: Alert[] = await tx.db
      .updateTable("wallet_alerts")
      .set({ acknowledged_at: now })
      .where("id", "in", [0, ...answers.map(({ state }) => state.subject_id)])
      .returningAll()
      .execute();
    const wallets = await walletsOfAlerts(tx.db, alerts);
    const events: [Wallet, WalletEvent][] = [];
    for (const alert of alerts) {
      const wallet = wallets.get(alert.wallet_id) as Wallet;
      events.push([wallet, acknowledgementEvent(wallet, alert, actor)]);
      const who = { actor, workspaceId: wallet.workspace_id };
      const details = { walletAlertId: alert.id, txHash: alert.hash };
      await audit.record(tx, who, "wallet.acknowledged", details);
    }
    await announceWallets(tx, events, now);
  },
};
