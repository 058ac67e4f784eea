import { BlockTree } from "../../core/chain/follow/blocks.ts";
import type { EventType } from "../../core/delivery/event-types.ts";
import { recordEvents } from "../../core/delivery/events.ts";
import type { News } from "../../core/delivery/fan-out.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import type { Millis } from "../../lib/clock.ts";
import { oneLine } from "../../lib/text.ts";
import type { Remark } from "./responder.ts";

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

type Words = (vault: string, alert: NamedAlert, more: Change["more"]) => [string, string];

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
export interface Change {
  alertId: number;
  type: keyof typeof WORDS;
  more?: Record<string, string | number | null> | undefined;
  remark?: Remark | undefined;
  /** Set when it is no business of the vault's workspace. */
  towerOnly?: boolean;
}

export function newsOf(alert: NamedAlert, change: Omit<Change, "alertId">, now: Millis): News {
  const { id: alertId, network, txid } = alert;
  const { type, more, remark, towerOnly } = change;
  const name = nameOf(alert);
  const [title, words] = WORDS[type](`“${oneLine(name)}”`, alert, more);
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
  return { type, at: now, network, workspaceId, alertId, title, body, data };
}

/** Records an event for each change, from the alerts as they stand now. */
export async function announce(tx: Tx, changes: Change[], now: Millis): Promise<void> {
  const rows = await inBatches([...new Set(changes.map(({ alertId }) => alertId))], (ids) =>
    namedAlerts(tx.db).where("alerts.id", "in", ids).execute(),
  );
  const alerts = new Map(rows.map((row) => [row.id, row]));
  const tips = new Map<string, number>();
  const events: News[] = [];
  for (const change of changes) {
    const alert = alerts.get(change.alertId);
    if (!alert) continue;
    const { network, block_height: height } = alert;
    if (change.type !== "vault.confirmed" || height === null) {
      events.push(newsOf(alert, change, now));
      continue;
    }
    if (!tips.has(network))
      tips.set(network, (await new BlockTree(tx.db, network).tip())?.height ?? 0);
    const confirmations = Math.max((tips.get(network) ?? 0) - height + 1, 1);
    const news = newsOf(alert, { ...change, more: { confirmations } }, now);
    events.push({ ...news, block: { height, confirmations } });
  }
  await recordEvents(tx, events);
}
