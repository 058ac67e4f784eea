import { z } from "zod";
import { type Caller, callerOf, seen } from "../../core/accounts/index.ts";
import { acknowledge } from "../../core/alerts/index.ts";
import { eventView } from "../../core/delivery/event.ts";
import { timelineOf } from "../../core/delivery/events.ts";
import { allow } from "../../core/http/access.ts";
import { idParams, oneOf } from "../../core/http/fields.ts";
import { pageFields, pageQuery, readPage } from "../../core/http/paging.ts";
import type { Server } from "../../core/http/server.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { type NamedAlert, vaultAlerts } from "./announcements.ts";
import { remarkView } from "./responder.ts";
import { ACT, READ, tags, type VaultParts } from "./vault-routes.ts";
import { alertView, openAlertsOf, viewAlerts, visibleAlerts } from "./views.ts";

const storyView = alertView.extend({
  rescue: remarkView.nullable().describe("What an armed rescue is doing about it"),
  timeline: z.array(eventView),
});

export type AlertStory = z.infer<typeof storyView>;

async function findAlert(db: Db, caller: Caller, id: number): Promise<NamedAlert> {
  const alert = await visibleAlerts(db, caller).where("alerts.id", "=", id).executeTakeFirst();
  return seen(caller, "alert", alert);
}

/** Answers an alert for the caller's party, with every other of theirs that reports the same spend. */
export async function answerIncident(
  tx: Tx,
  parts: Pick<VaultParts, "audit" | "clock" | "responder">,
  alertId: number,
  caller: Caller,
): Promise<void> {
  const { network, txid } = await findAlert(tx.db, caller, alertId);
  const same = await openAlertsOf(tx.db, caller)
    .where("alerts.network", "=", network)
    .where("txid", "=", txid)
    .execute();
  await acknowledge(
    tx,
    parts,
    vaultAlerts(parts.responder),
    same.map(({ id }) => id),
    caller,
  );
}

export function addAlertRoutes(api: Server, parts: VaultParts): void {
  const { store, responder } = parts;

  async function storiesOf(db: Db, caller: Caller, alerts: NamedAlert[]): Promise<AlertStory[]> {
    const ids = [0, ...alerts.map(({ id }) => id)];
    const events = await timelineOf(db, caller.visibility, ids);
    const remarks = await responder.remarks(db, ids);
    return (await viewAlerts(db, caller, alerts)).map((alert) => ({
      ...alert,
      rescue: remarks.get(alert.id) ?? null,
      timeline: events.filter(({ alertId }) => alertId === alert.id),
    }));
  }

  api.get(
    "/api/vault-alerts",
    allow(READ, {
      tags,
      summary: "List alerts with their timelines, the newest first",
      querystring: pageQuery(50, 200).extend({
        status: oneOf(["open", "active", "all"])
          .default("all")
          .describe("`active` is `open`, and those whose rescue is undecided"),
      }),
      response: { 200: z.object({ alerts: z.array(storyView), ...pageFields }) },
    }),
    async (request) => {
      const caller = callerOf(request);
      const { status } = request.query;
      const undecided = status === "active" ? await responder.undecided(store.db) : [];
      const alerts =
        status === "all"
          ? visibleAlerts(store.db, caller)
          : openAlertsOf(store.db, caller, undecided);
      const [rows, page] = await readPage(alerts, request.query, "alerts.id");
      return { alerts: await storiesOf(store.db, caller, rows), ...page };
    },
  );

  api.post(
    "/api/vault-alerts/:id/acknowledge",
    allow(
      { ...ACT, vital: true },
      {
        tags,
        summary: "Answer this alert, and no other",
        params: idParams,
        response: { 200: storyView },
      },
    ),
    (request) =>
      store.write(async (tx) => {
        const caller = callerOf(request);
        const alert = await findAlert(tx.db, caller, request.params.id);
        await acknowledge(tx, parts, vaultAlerts(responder), [alert.id], caller);
        const [story] = await storiesOf(tx.db, caller, [await findAlert(tx.db, caller, alert.id)]);
        return story as AlertStory;
      }),
  );
}
