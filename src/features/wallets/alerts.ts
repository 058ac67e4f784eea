import type { Tx } from "../../core/store/store.ts";
import { groupBy, inBatches } from "../../lib/batches.ts";
import type { Millis } from "../../lib/clock.ts";
import { alertEvent, withdrawalEvent } from "./alert-texts.ts";
import { announceWallets, type WalletEvent } from "./announcements.ts";
import { cosignedAmong } from "./guarded.ts";
import { type Alert, type Details, type Finding, findingsOf } from "./rules.ts";
import { findBursts } from "./velocity.ts";
import type { Wallet } from "./wallet.ts";
import { isLive, keyOf, type TxChange } from "./wallet-tx.ts";

type Unstored = Omit<Alert, "id">;

const RAISED = ["severity", "details", "detected_at", "withdrawn_at", "acknowledged_at"] as const;

function alertOf(
  { wallet_id, network, hash }: Pick<Alert, "wallet_id" | "network" | "hash">,
  { type, severity, details }: Finding,
  now: Millis,
): Unstored {
  const fresh = { detected_at: now, withdrawn_at: null, acknowledged_at: null };
  return {
    wallet_id,
    network,
    hash,
    type,
    severity,
    details: JSON.stringify(details),
    ...fresh,
  };
}

function isNews({ before, after }: TxChange, earlier: Alert | undefined): boolean {
  if (!earlier || earlier.withdrawn_at !== null) return true;
  if (earlier.acknowledged_at === null || !before) return false;
  // A reorg puts the coins in play again, and a thief could let an answered spend lapse and resend it.
  const unmoved = after.state === "confirmed" && after.block_hash === before.block_hash;
  return before.state === "confirmed" ? !unmoved : !isLive(before) && isLive(after);
}

/** A cold spend stays, whatever becomes of it: someone has the keys. */
function isUndone({ after }: TxChange, alert: Alert, findings: Finding[]): boolean {
  if (alert.withdrawn_at !== null || alert.type === "cold_spend") return false;
  if (!isLive(after)) return true;
  // In another block, it may not have failed after all.
  return alert.type === "failed_tx" && !findings.some(({ type }) => type === alert.type);
}

/** Raises the alerts that stored changes call for, and withdraws those that they undo. */
export async function updateAlerts(tx: Tx, all: TxChange[], now: Millis): Promise<void> {
  const changes = all.filter(({ after }) => after.news);
  const known = changes.filter(({ before }) => before).map(({ after }) => after.hash);
  const rows = await inBatches([...new Set(known)], (hashes) =>
    tx.db.selectFrom("wallet_alerts").selectAll().where("hash", "in", hashes).execute(),
  );
  const stored = groupBy(rows, keyOf);
  const bursts = await findBursts(
    tx.db,
    changes.filter(({ after }) => isLive(after)),
  );
  const cosigned = await cosignedAmong(tx.db, changes);
  const [raised, undone]: [Unstored[], Alert[]] = [[], []];
  for (const change of changes) {
    const { wallet, after, facts } = change;
    const earlier = (stored.get(keyOf(after)) ?? []).filter(
      ({ network }) => network === after.network,
    );
    // A cold spend counts wherever it is first seen, and is judged again whatever becomes of it.
    const coldCounts = !change.before || earlier.some(({ type }) => type === "cold_spend");
    const findings = [...findingsOf(wallet, facts), bursts.get(change)]
      .filter((finding) => finding !== undefined)
      .filter(({ type }) => type !== "cold_spend" || cosigned.get(change) !== "covered")
      .filter(({ type }) => isLive(after) || (type === "cold_spend" && coldCounts));
    for (const finding of findings) {
      const same = earlier.find(({ type }) => type === finding.type);
      const delegated = finding.type === "cold_spend" && cosigned.get(change) === "delegated";
      const details = { ...finding.details, ...(delegated && { delegated }) };
      if (isNews(change, same)) raised.push(alertOf(after, { ...finding, details }, now));
    }
    undone.push(...earlier.filter((alert) => isUndone(change, alert, findings)));
  }
  const wallets = new Map(changes.map(({ wallet }) => [wallet.id, wallet]));
  const eventsOf = (alerts: Alert[], words: (wallet: Wallet, alert: Alert) => WalletEvent) =>
    alerts.map((alert): [Wallet, WalletEvent] => {
      const wallet = wallets.get(alert.wallet_id) as Wallet;
      return [wallet, words(wallet, alert)];
    });
  const withdrawn = eventsOf(await withdraw(tx, undone, now), withdrawalEvent);
  await announceWallets(tx, [...withdrawn, ...eventsOf(await store(tx, raised), alertEvent)], now);
}

/** Rings a cold wallet for a fall that no transaction explains. `hash` is the block's where it showed. */
export async function raiseFall(
  tx: Tx,
  wallet: Wallet,
  place: Pick<Alert, "network" | "hash">,
  fall: Details,
  now: Millis,
): Promise<void> {
  const details = { ...fall, ...(wallet.guarded === 1 && { guarded: true }) };
  const finding = { type: "cold_spend", severity: "critical", details } as const;
  const raised = await store(tx, [alertOf({ ...place, wallet_id: wallet.id }, finding, now)]);
  await announceWallets(
    tx,
    raised.map((alert) => [wallet, alertEvent(wallet, alert)]),
    now,
  );
}

function store({ db }: Tx, alerts: Unstored[]): Promise<Alert[]> {
  return inBatches(alerts, (batch) =>
    db
      .insertInto("wallet_alerts")
      .values(batch)
      .onConflict((conflict) =>
        conflict
          .columns(["hash", "wallet_id", "network", "type"])
          .doUpdateSet((eb) =>
            Object.fromEntries(RAISED.map((name) => [name, eb.ref(`excluded.${name}`)])),
          ),
      )
      .returningAll()
      .execute(),
  );
}

function withdraw({ db }: Tx, alerts: Alert[], now: Millis): Promise<Alert[]> {
  return inBatches(
    alerts.map(({ id }) => id),
    (ids) =>
      db
        .updateTable("wallet_alerts")
        .set({ withdrawn_at: now })
        .where("id", "in", ids)
        .returningAll()
        .execute(),
  );
}
