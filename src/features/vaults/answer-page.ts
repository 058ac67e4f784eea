import type { AccountParts } from "../../core/accounts/index.ts";
import { type Answerer, alertPage } from "../../core/alerts/answer-page.ts";
import { escapeHtml } from "../../core/http/pages.ts";
import { oneLine } from "../../lib/text.ts";
import { namedAlerts, nameOf } from "./announcements.ts";
import { answer, awaits, partyOf } from "./answers.ts";

export function vaultAnswerer({ store, clock, audit }: AccountParts): Answerer {
  return async ({ message, who, answering }) => {
    const query = namedAlerts(store.db).where("alerts.id", "=", message.alert_id ?? 0);
    const alert = await query.executeTakeFirst();
    if (!alert) return undefined;
    if (answering) await store.write((tx) => answer(tx, alert, who, { audit, now: clock.now() }));
    const name = escapeHtml(oneLine(nameOf(alert)));
    const facts = `<p><strong>${name}</strong> on ${alert.network}, by the transaction <code>${alert.txid}</code>.</p>`;
    if (alert.superseded_at !== null) {
      const advice = "<p>The vault has been opened again since. Answer the newest message.</p>";
      return { status: 409, heading: "There is a newer alert", content: facts + advice };
    }
    const open = !answering && awaits(alert, partyOf(alert, who.workspaceId));
    return alertPage("A vault is being opened", facts, "rescue them now", open);
  };
}
