import { type AlertKind, type RaisedEvent, raise } from "../../core/alerts/index.ts";
import { depthAt, tipHeightOf } from "../../core/chain/tracker/status.ts";
import type { EventType } from "../../core/delivery/event-types.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import type { Millis } from "../../lib/clock.ts";
import { oneLine } from "../../lib/text.ts";
import type { Remark, Responder } from "./responder.ts";

/** Alerts, each with what names its vault and says whose it is. */
export function namedAlerts(db: Db) {
  return db
    .selectFrom("alerts")
    .innerJoin("watches", "watches.id", "alerts.watch_id")
    .leftJoin("vaults", "vaults.watch_id", "watches.vault_id")
    .leftJoin("registrations", "registrations.watch_id", "alerts.watch_id")
    .selectAll("alerts")
    .select(["watches.vault_id", "workspace_id", "name", "wallet_name", "vault_number"]);
}

export type NamedAlert = Awaited<ReturnType<ReturnType<typeof namedAlerts>["execute"]>>[number];

export function nameOf(vault: Pick<NamedAlert, "name" | "wallet_name" | "vault_number">): string {
  return vault.name ?? `${oneLine(vault.wallet_name ?? "", 60)} #${vault.vault_number}`;
}

type Words = (vault: string, alert: NamedAlert, more: AlertChange["more"]) => [string, string];

const WORDS = {
  "vault.triggered": (vault, { network, txid }) => [
    `Vault ${vault} is being opened`,
    `Someone has started to open the vault ${vault} on ${network}. If it was not you, rescue the coins now.\n\nTransaction: ${txid}`,
  ],
  "vault.confirmed": (vault, { txid, block_height }) => [
    `The spend of ${vault} is in block ${block_height}`,
    `If the vault has a delay, it runs from this block.\n\nTransaction: ${txid}`,
  ],
  "vault.reorged": (vault, { txid }) => [
    `The spend of ${vault} has lost its block`,
    `The chain reorganised. The spend may well be mined again.\n\nTransaction: ${txid}`,
  ],
  "vault.dropped": (vault, { txid }) => [
    `The spend of ${vault} has left the mempool`,
    `Whoever sent it can send it again at any time.\n\nTransaction: ${txid}`,
  ],
  "vault.returned": (vault, { txid }) => [`The spend of ${vault} is back`, `Transaction: ${txid}`],
  "vault.replaced": (vault, { txid }) => [
    `The spend of ${vault} was replaced`,
    `Another transaction opens the vault now.\n\nTransaction: ${txid}`,
  ],
  "vault.acknowledged": (vault, _, more) => [
    `The alert for ${vault} was acknowledged by ${more?.by}`,
    "That stops reminders. It does not protect the coins.",
  ],
} satisfies Partial<Record<EventType, Words>>;

/** Something that has happened to an alert. */
export interface AlertChange {
  alertId: number;
  type: keyof typeof WORDS;
  more?: Record<string, string | number | null> | undefined;
  remark?: Remark | undefined;
  /** Set when only the tower's owner may see it. */
  towerOnly?: boolean;
}

export function newsOf(
  alert: NamedAlert,
  change: Omit<AlertChange, "alertId">,
  now: Millis,
): RaisedEvent {
  const { id: alertId, network, txid } = alert;
  const { type, more, remark, towerOnly } = change;
  const name = nameOf(alert);
  const quoted = `“${oneLine(name)}”`;
  const [title, words] = WORDS[type](quoted, alert, more);
  const body = remark ? words.replace("\n\n", `\n\n${remark.summary}\n\n`) : words;
  const data = {
    vaultId: alert.vault_id ?? alert.watch_id,
    name,
    network,
    alertId,
    txid,
    blockHeight: alert.block_height,
    detectedAt: alert.first_detected_at,
    ...more,
    ...(remark && { rescue: remark }),
  };
  const workspaceId = towerOnly ? null : alert.workspace_id;
  // The incident's text comes from a watch with a rescue, which has a countdown, or else the
  // oldest.
  const incident = { key: `${network} ${txid}`, name: quoted, rank: remark ? 0 : alert.watch_id };
  const subjectId = type === "vault.triggered" ? alertId : undefined;
  return { type, at: now, network, workspaceId, alertId, title, body, data, incident, subjectId };
}

async function alertsById(db: Db, alertIds: number[]): Promise<Map<number, NamedAlert>> {
  const rows = await inBatches([...new Set(alertIds)], (ids) =>
    namedAlerts(db).where("alerts.id", "in", ids).execute(),
  );
  return new Map(rows.map((row) => [row.id, row]));
}

/** Records an event for each change, from the alerts as they stand now. */
export async function announceAlerts(tx: Tx, changes: AlertChange[], now: Millis): Promise<void> {
  const alerts = await alertsById(
    tx.db,
    changes.map(({ alertId }) => alertId),
  );
  const tips = new Map<string, number>();
  const events: RaisedEvent[] = [];
  for (const change of changes) {
    const alert = alerts.get(change.alertId);
    if (!alert) continue;
    const { network, block_height: height } = alert;
    if (change.type !== "vault.confirmed" || height === null) {
      events.push(newsOf(alert, change, now));
      continue;
    }
    if (!tips.has(network)) tips.set(network, await tipHeightOf(tx.db, network));
    const confirmations = depthAt(tips.get(network) ?? 0, height);
    const news = newsOf(alert, { ...change, more: { confirmations } }, now);
    events.push({ ...news, block: { height, confirmations } });
  }
  await raise(tx, events);
}

/** The alerts of vaults, for the core to remind of. A subject is a row of `alerts`. */
export function vaultAlerts(responder: Responder): AlertKind {
  const type = "vault.triggered";
  return {
    type,

    async describe(db, states, now) {
      const ids = states.map(({ subject_id }) => subject_id);
      const [alerts, remarks] = [await alertsById(db, ids), await responder.remarks(db, ids)];
      return ids.map((id) => {
        const alert = alerts.get(id);
        return alert && newsOf(alert, { type, remark: remarks.get(id) }, now);
      });
    },

    async answered(tx, answers, { actor }, { audit, clock }) {
      const now = clock.now();
      const changes: AlertChange[] = [];
      for (const { state, holder, tower } of answers) {
        const alertId = state.subject_id;
        const { txid } = await tx.db
          .updateTable("alerts")
          .set({ ...(holder && { acknowledged_at: now }), ...(tower && { answered_at: now }) })
          .where("id", "=", alertId)
          .returning("txid")
          .executeTakeFirstOrThrow();
        const workspaceId = holder ? state.workspace_id : null;
        await audit.record(tx, { actor, workspaceId }, "alert.acknowledged", { alertId, txid });
        const more = { by: actor };
        changes.push({ alertId, type: "vault.acknowledged", more, towerOnly: !holder });
      }
      await announceAlerts(tx, changes, now);
    },
  };
}
