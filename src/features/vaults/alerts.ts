import type { Insertable } from "kysely";
import { ALERTS_KEPT_FOR, end } from "../../core/alerts/index.ts";
import type { SeenBatch } from "../../core/chain/listeners.ts";
import { confirmationIn, tipHeightOf } from "../../core/chain/tracker/status.ts";
import type { Inspection, SeenIn } from "../../core/chain/watcher.ts";
import { PRIORITY, withdraw } from "../../core/delivery/outbox.ts";
import { PRUNE_BATCH, type Pruner } from "../../core/store/prune.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Context, Tx } from "../../core/store/store.ts";
import { batches, groupBy, inBatches } from "../../lib/batches.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { splitOutpoint } from "../../lib/bitcoin/transaction.ts";
import type { Millis } from "../../lib/clock.ts";
import { type AlertChange, announceAlerts } from "./announcements.ts";
import { PUSH_TOPIC, queuePushes } from "./phones.ts";
import type { Responder } from "./responder.ts";
import { type Alert, hasLeft, isNewAttempt, type Sighting } from "./rules.ts";
import { eraseDeletedVault, watchesOfDeleted } from "./workspace-vaults.ts";

export interface WatcherParts extends Context {
  responder: Responder;
  network: NetworkName;
  /** Whether a trigger only counts when it spends its commitment. */
  withCommitments: boolean;
}

/** Opens or continues an alert for each hit. */
export type RaiseAlerts = (tx: Tx, hits: Hit[], seenIn: SeenIn) => Promise<void>;

export function alertRaiser({
  responder,
  network,
  clock,
  log,
}: Omit<WatcherParts, "withCommitments">): RaiseAlerts {
  return async (tx, hits, seenIn) => {
    const opened = await recordHits(tx, hits, { network, seenIn, responder, now: clock.now() });
    const where = seenIn.block ? `block ${seenIn.block.height}` : "the mempool";
    if (opened > 0)
      log.warn(`A vault is being opened on ${network}, in ${where}: ${opened} alert(s).`);
  };
}

/** Turns what trips a vault's watch into alerts. */
export async function inspect(
  parts: WatcherParts,
  { matches, seenIn }: SeenBatch,
): Promise<Inspection> {
  const hits: Hit[] = [];
  const undecided = new Set<Hash>();
  for (const { watchId, purpose, transaction, parent } of matches) {
    if (purpose !== "vault") continue;
    const { txid, spends } = transaction;
    const parents = spends?.map((spent) => splitOutpoint(spent).txid);
    if (!parts.withCommitments || !parent || parents?.includes(parent))
      hits.push({ watchId, txid });
    else if (!parents) undecided.add(txid);
  }
  const record = (tx: Tx): Promise<void> => alertRaiser(parts)(tx, hits, seenIn);
  return { record: hits.length > 0 ? record : undefined, undecided: [...undecided] };
}

/** A transaction that trips a watch. */
export interface Hit {
  watchId: number;
  txid: Hash;
}

interface HitContext {
  network: NetworkName;
  seenIn: SeenIn;
  responder: Responder;
  now: Millis;
  /** Set when the chain was read after the mempool, so that its height is not too low. */
  dated?: boolean;
}

type NewAlert = Insertable<Schema["alerts"]>;

type ChainPosition = Omit<Sighting, "txid"> & {
  tipHeight: number;
  dated: boolean;
  aheadAt?: number | undefined;
};

/**
 * Opens or continues an alert for each hit, and queues the first pushes. Returns how many it
 * opened.
 */
export async function recordHits(tx: Tx, hits: Hit[], context: HitContext): Promise<number> {
  const place = await locate(tx, context);
  let opened = 0;
  for (let left = hits; left.length > 0; ) {
    const judged = new Map<number, Hash>();
    for await (const batch of batches([...groupBy(left, (hit) => hit.watchId)])) {
      opened += await recordBatch(tx, new Map(batch), place, context, judged);
    }
    // Of rivals in a mempool one is enough, but each spend in a block has to be judged.
    if (place.confirmedAt === undefined) break;
    left = left.filter(({ watchId, txid }) => (judged.get(watchId) ?? txid) !== txid);
  }
  return opened;
}

async function locate(
  tx: Tx,
  { network, seenIn, dated = false }: HitContext,
): Promise<ChainPosition> {
  const cursorHeight = await tipHeightOf(tx.db, network);
  const tipHeight = Math.max(cursorHeight, seenIn.tipHeight ?? 0);
  const { block } = seenIn;
  const evidence =
    seenIn.hearsay || (seenIn.past && !block) ? "hearsay" : block ? "block" : "mempool";
  if (!block) return { evidence, tipHeight, dated, at: tipHeight, confirmedAt: undefined };
  const confirmedAt = (await confirmationIn(tx.db, network, block))?.block.height;
  const at = confirmedAt === undefined ? Math.max(block.height - 1, tipHeight) : confirmedAt - 1;
  const aheadAt = evidence === "block" && block.height > cursorHeight ? block.height : undefined;
  return { evidence, tipHeight, dated: true, at, confirmedAt, aheadAt };
}

function spendOf(txid: Hash, { confirmedAt, aheadAt, tipHeight, at, evidence }: ChainPosition) {
  return {
    txid,
    spend: confirmedAt === undefined ? "pending" : "confirmed",
    block_height: confirmedAt ?? null,
    // A mempool that lags may go on showing what has been mined.
    ...((aheadAt ?? confirmedAt) !== undefined && { ahead_height: aheadAt ?? null }),
    hearsay: confirmedAt !== undefined && evidence === "hearsay" ? 1 : 0,
    present_height: Math.max(tipHeight, at),
  } as const;
}

async function recordBatch(
  tx: Tx,
  hitsByWatch: Map<number, Hit[]>,
  place: ChainPosition,
  { network, seenIn, responder, now }: HitContext,
  judged: Map<number, Hash>,
): Promise<number> {
  const known = await tx.db
    .selectFrom("alerts")
    .selectAll()
    .where("watch_id", "in", [...hitsByWatch.keys()])
    .execute();
  const history = groupBy(known, (alert) => alert.watch_id);
  const deleted = await watchesOfDeleted(tx.db, [...history.keys()]);
  const fresh: NewAlert[] = [];
  const changes: AlertChange[] = [];
  const superseded: number[] = [];
  const continued: Pick<Alert, "id" | "watch_id">[] = [];

  for (const [watchId, hits] of hitsByWatch) {
    const alerts = history.get(watchId) ?? [];
    const current = alerts.find((alert) => alert.superseded_at === null);
    const alreadyAlerted = ({ txid }: Hit): boolean =>
      alerts.some(
        (old) => old !== current && old.spend === "confirmed" && !old.hearsay && old.txid === txid,
      );
    const news = hits.filter((hit) => !alreadyAlerted(hit));
    const named = (id: Hash | null | undefined) => news.find((hit) => hit.txid === id);
    // In a block, the spend that opened the alert goes first, so that another which was taken for
    // its fee bump gets an alert of its own.
    const opener =
      seenIn.block && current?.spend !== "confirmed" ? named(current?.opened_by) : undefined;
    const txid = (opener ?? named(current?.txid) ?? news[0])?.txid;
    if (!txid || (seenIn.stale && txid === current?.txid)) continue;
    judged.set(watchId, txid);
    // A deleted vault's alert goes on following its spend, but there is no new one.
    if (current && (deleted.has(watchId) || !isNewAttempt(current, { ...place, txid }))) {
      changes.push(...(await continueAlert(tx, current, txid, place)));
      continued.push(current);
      continue;
    }
    if (current) superseded.push(current.id);
    const origin = { watch_id: watchId, network, first_detected_at: now, attempts: 0 };
    fresh.push({ ...origin, ...spendOf(txid, place), opened_by: txid });
  }

  if (superseded.length > 0) {
    await tx.db
      .updateTable("alerts")
      .set({ superseded_at: now })
      .where("id", "in", superseded)
      .execute();
    await withdraw(tx, PUSH_TOPIC, superseded);
    await end(tx, "vault.triggered", superseded, "superseded");
  }
  const opened = await inBatches(await onePerVault(tx, fresh), (rows) =>
    tx.db.insertInto("alerts").values(rows).returning(["id", "watch_id"]).execute(),
  );
  await queuePushes(
    tx,
    opened.map(({ id }) => id),
    seenIn.past ? PRIORITY.past : PRIORITY.live,
  );
  const sightings = [...opened, ...continued].flatMap(({ id, watch_id }) =>
    (hitsByWatch.get(watch_id) ?? []).map(({ txid }) => ({
      alert_id: id,
      txid,
      // Only a block that we scanned may confirm it later.
      block_hash: (place.evidence === "block" && seenIn.block?.hash) || "",
    })),
  );
  await addSightings(tx, sightings);
  const remarks = await responder.opened(tx, opened, seenIn);
  for (const { id: alertId } of opened) {
    changes.push({ alertId, type: "vault.triggered", remark: remarks.get(alertId) });
    if (place.confirmedAt !== undefined) changes.push({ alertId, type: "vault.confirmed" });
  }
  await announceAlerts(tx, changes, now);
  return opened.length;
}

/**
 * A transaction that trips several watches of one vault raises one alert. The other watches stay
 * without one, so any other spend of their coins raises a new alert.
 */
async function onePerVault(tx: Tx, fresh: NewAlert[]): Promise<NewAlert[]> {
  if (fresh.length === 0) return [];
  const siblings = await tx.db
    .selectFrom("watches")
    .innerJoin("watches as sibling", "sibling.vault_id", "watches.vault_id")
    .leftJoin("alerts", (join) =>
      join.onRef("alerts.watch_id", "=", "sibling.id").on("superseded_at", "is", null),
    )
    .select(["watches.id", "watches.vault_id", "opened_by"])
    .where(
      "watches.id",
      "in",
      fresh.map((alert) => alert.watch_id),
    )
    .execute();
  const vaultOf = new Map(siblings.map(({ id, vault_id }) => [id, vault_id]));
  const alreadyAlerted = new Set(
    siblings.map(({ vault_id, opened_by }) => `${vault_id} ${opened_by}`),
  );
  return fresh
    .toSorted((a, b) => a.watch_id - b.watch_id)
    .filter(({ watch_id, txid }) => {
      const key = `${vaultOf.get(watch_id) ?? watch_id} ${txid}`;
      return !alreadyAlerted.has(key) && alreadyAlerted.add(key);
    });
}

async function continueAlert(
  tx: Tx,
  alert: Alert,
  txid: Hash,
  place: ChainPosition,
): Promise<AlertChange[]> {
  // A mempool or a side branch that still shows a rival takes nothing from a confirmed spend.
  if (alert.spend === "confirmed" && (place.confirmedAt === undefined || txid !== alert.txid))
    return [];
  // Blocks that we have yet to hear of may make this a new attempt. The presence loop settles that.
  const inDoubt = !place.dated && hasLeft(alert, txid);
  const changes = inDoubt ? ({ txid, spend: "returned" } as const) : spendOf(txid, place);
  // An unverified report does not weaken a confirmation that we have seen ourselves.
  const proven = alert.spend === "confirmed" && !alert.hearsay;
  await tx.db
    .updateTable("alerts")
    .set({ ...changes, ...(proven && { hearsay: 0 }) })
    .where("id", "=", alert.id)
    .execute();
  const confirms = changes.spend === "confirmed" && changes.block_height !== alert.block_height;
  return changesOf(alert, txid, confirms);
}

/** The changes to announce when an alert's spend is seen as `txid`. */
export function changesOf(
  alert: Pick<Alert, "id" | "txid" | "spend">,
  txid: Hash,
  confirms: boolean,
): AlertChange[] {
  const alertId = alert.id;
  const changes: AlertChange[] = [];
  if (txid !== alert.txid)
    changes.push({ alertId, type: "vault.replaced", more: { replaces: alert.txid } });
  else if (alert.spend === "missing") changes.push({ alertId, type: "vault.returned" });
  if (confirms) changes.push({ alertId, type: "vault.confirmed" });
  return changes;
}

export async function addSightings(tx: Tx, sightings: Schema["sightings"][]): Promise<void> {
  for await (const rows of batches(sightings)) {
    await tx.db
      .insertInto("sightings")
      .values(rows)
      .onConflict((conflict) => conflict.doNothing())
      .execute();
  }
}

/**
 * Forgets attempts that vanished and were followed by another. A watch's latest alert and its
 * confirmed ones stay for good: without them, the next look-back would alert again.
 */
export const pruneAlerts: Pruner = async (tx, now) => {
  const { db } = tx;
  const old = await db
    .selectFrom("alerts")
    .select("id")
    .where("superseded_at", "<", now - ALERTS_KEPT_FOR)
    .where("spend", "!=", "confirmed")
    .limit(PRUNE_BATCH)
    .execute();
  const ids = old.map(({ id }) => id);
  if (ids.length === 0) return eraseDeletedVault(tx, now);
  await db.deleteFrom("sightings").where("alert_id", "in", ids).execute();
  await db.deleteFrom("alerts").where("id", "in", ids).execute();
  return ids.length;
};
