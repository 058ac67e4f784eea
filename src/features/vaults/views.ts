import { z } from "zod";
import type { Caller } from "../../core/accounts/index.ts";
import { firstDeliveries } from "../../core/alerts/index.ts";
import { type VaultLimit, vaultLimitsOn } from "../../core/chain/follow/limits.ts";
import { unpackKeys } from "../../core/chain/index/keys.ts";
import { networkName, time } from "../../core/http/fields.ts";
import type { Db } from "../../core/store/store.ts";
import { groupBy } from "../../lib/batches.ts";
import { outpointName } from "../../lib/bitcoin/transaction.ts";
import { type NamedAlert, namedAlerts, nameOf } from "./announcements.ts";

export const alertView = z.object({
  id: z.int(),
  vaultId: z.int(),
  vaultName: z.string(),
  workspaceId: z.int().nullable(),
  network: networkName,
  txid: z.string(),
  spend: z.enum(["unconfirmed", "confirmed", "dropped"]),
  blockHeight: z.int().nullable(),
  detectedAt: time,
  open: z.boolean().describe("Whether it awaits the caller's answer"),
  acknowledgedAt: time.nullable(),
  supersededAt: time.nullable().describe("When a newer alert for the same coins took over"),
  deliveryDelay: z.int().nullable().describe("Milliseconds until its first message was accepted"),
});

export const vaultView = z.object({
  id: z.int(),
  name: z.string(),
  network: networkName,
  workspaceId: z.int().nullable().describe("Null for one that the Rewind app registered"),
  status: z.enum(["watching", "triggered", "acknowledged"]),
  triggerCount: z.int(),
  outpoints: z.array(z.string()),
  limits: z.array(z.string()).describe("What the tower's sources cannot see of it"),
  createdAt: time,
  alert: alertView.nullable().describe("The latest open alert, or else the latest"),
});

export type AlertView = z.infer<typeof alertView>;
export type VaultView = z.infer<typeof vaultView>;

const SPEND = {
  pending: "unconfirmed",
  returned: "unconfirmed",
  missing: "dropped",
  confirmed: "confirmed",
} as const;

export function visibleAlerts(db: Db, { visibility }: Pick<Caller, "visibility">) {
  return visibility === "all"
    ? namedAlerts(db)
    : namedAlerts(db).where("workspace_id", "=", visibility);
}

/** An answer in the owner's own workspace counts for both parties, so one column serves the owner. */
export function openAlertsOf(
  db: Db,
  caller: Pick<Caller, "visibility">,
  evenIfAnswered: number[] = [],
) {
  const answer = caller.visibility === "all" ? "answered_at" : "acknowledged_at";
  const more = evenIfAnswered.length > 0;
  return visibleAlerts(db, caller)
    .where((eb) =>
      eb.or([eb(answer, "is", null), ...(more ? [eb("alerts.id", "in", evenIfAnswered)] : [])]),
    )
    .where("superseded_at", "is", null);
}

export async function viewAlerts(
  db: Db,
  caller: Pick<Caller, "visibility">,
  alerts: NamedAlert[],
): Promise<AlertView[]> {
  const ids = alerts.map(({ id }) => id);
  const firsts = await firstDeliveries(db, "vault.triggered", ids, caller.visibility);
  return alerts.map((alert) => {
    const answeredAt = caller.visibility === "all" ? alert.answered_at : alert.acknowledged_at;
    const sentTimes = [firsts.get(alert.id), alert.first_sent_at];
    const delay =
      Math.min(...sentTimes.map((at) => at ?? Number.POSITIVE_INFINITY)) - alert.first_detected_at;
    return {
      id: alert.id,
      vaultId: alert.vault_id ?? alert.watch_id,
      vaultName: nameOf(alert),
      workspaceId: alert.workspace_id,
      network: alert.network,
      txid: alert.txid,
      spend: SPEND[alert.spend],
      blockHeight: alert.block_height,
      detectedAt: alert.first_detected_at,
      open: answeredAt === null && alert.superseded_at === null,
      acknowledgedAt: answeredAt,
      supersededAt: alert.superseded_at,
      deliveryDelay: Number.isFinite(delay) ? Math.max(delay, 0) : null,
    };
  });
}

/** A vault's id is that of its first watch. A phone's vault has only that one. */
export function visibleVaults(db: Db, { visibility }: Pick<Caller, "visibility">) {
  const all = db
    .selectFrom("watches")
    .leftJoin("vaults", "vaults.watch_id", "watches.id")
    .leftJoin("registrations", "registrations.watch_id", "watches.id")
    .select(["id", "watches.network", "created_at", "workspace_id", "name"])
    .select(["wallet_name", "vault_number"])
    .where("deleted_at", "is", null);
  if (visibility !== "all") return all.where("workspace_id", "=", visibility);
  return all
    .where("purpose", "=", "vault")
    .where((eb) => eb.or([eb("watches.vault_id", "is", null), eb("name", "is not", null)]));
}

export type VaultRow = Awaited<ReturnType<ReturnType<typeof visibleVaults>["execute"]>>[number];

/** The vault of each of these vaults' watches, by the watch's id. */
export async function watchesOf(db: Db, vaultIds: number[]): Promise<Map<number, number>> {
  const query = db.selectFrom("watches").select(["id", "vault_id"]);
  const rows = await query.where("vault_id", "in", [0, ...vaultIds]).execute();
  return new Map([
    ...vaultIds.map((id) => [id, id] as const),
    ...rows.map(({ id, vault_id }) => [id, vault_id ?? id] as const),
  ]);
}

export async function viewVaults(
  db: Db,
  caller: Pick<Caller, "visibility">,
  rows: VaultRow[],
): Promise<VaultView[]> {
  const vaultOf = await watchesOf(
    db,
    rows.map(({ id }) => id),
  );
  const ids = [0, ...vaultOf.keys()];
  const sets = await db
    .selectFrom("key_sets")
    .select(({ fn }) => [
      "watch_id",
      "outpoints",
      "parent",
      fn<number>("length", ["txids"]).as("size"),
    ])
    .where("watch_id", "in", ids)
    .orderBy("id")
    .execute();
  const current = await namedAlerts(db)
    .where("alerts.watch_id", "in", ids)
    .where("superseded_at", "is", null)
    .orderBy("alerts.id", "desc")
    .execute();
  const keys = groupBy(sets, (set) => vaultOf.get(set.watch_id));
  const alerts = groupBy(await viewAlerts(db, caller, current), (alert) => alert.vaultId);
  const limits = new Map<string, VaultLimit[]>();
  for (const network of new Set(rows.map((row) => row.network)))
    limits.set(network, await vaultLimitsOn(db, network));
  return rows.map((row) => {
    const own = keys.get(row.id) ?? [];
    const outpoints = own
      .flatMap((set) => unpackKeys({ ...set, txids: Buffer.of() }).outpoints)
      .map(outpointName);
    const isPhones = row.workspace_id === null;
    const hasBareTriggers = own.some(
      ({ size, parent }) => size > 0 && (outpoints.length === 0 || (!isPhones && parent === null)),
    );
    const applies = ({ vaults }: VaultLimit): boolean =>
      Array.isArray(vaults)
        ? outpoints.some((coin) => vaults.includes(coin))
        : vaults === "all" || hasBareTriggers;
    const alert = alerts.get(row.id)?.find(({ open }) => open) ?? alerts.get(row.id)?.[0] ?? null;
    return {
      id: row.id,
      name: nameOf(row),
      network: row.network,
      workspaceId: row.workspace_id,
      status: !alert ? "watching" : alert.open ? "triggered" : "acknowledged",
      triggerCount: own.reduce((sum, { size }) => sum + size / 32, 0),
      outpoints,
      limits: (limits.get(row.network) ?? []).filter(applies).map(({ text }) => text),
      createdAt: row.created_at,
      alert,
    };
  });
}
