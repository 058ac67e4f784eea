import type { Follower } from "../../core/chain/follow/follower.ts";
import type { MempoolStatus, Subscription, Unconfirmed } from "../../core/chain/tracker/mempool.ts";
import type { Move } from "../../core/chain/watcher.ts";
import type { Context, Db, Tx } from "../../core/store/store.ts";
import { batches, groupBy, inBatches } from "../../lib/batches.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Millis } from "../../lib/clock.ts";
import { changesOf, recordHits } from "./alerts.ts";
import { announceAlerts } from "./announcements.ts";
import type { Responder } from "./responder.ts";
import { type Alert, wentUnwatched } from "./rules.ts";

interface PresenceParts extends Context {
  network: NetworkName;
  follower(): Follower;
  responder: Responder;
}

/** An alert whose spend is not confirmed. */
type Pending = Unconfirmed & Pick<Alert, "id" | "watch_id" | "txid" | "spend" | "present_height">;

type Update =
  | { kind: "present"; alert: Pending; height: number }
  | { kind: "missing" | "returned" | "dated"; alert: Pending };

/**
 * Stores whether each unconfirmed spend still exists somewhere. That decides whether the next spend
 * continues an alert or starts one. It never closes an alert.
 */
export function spendPresence(parts: PresenceParts): Subscription<Pending> {
  const { store, network, follower } = parts;
  /** For each spend that is back: the follower's mark from when that was noticed. */
  let returnedAt = new Map<string, number>();
  const keyOf = ({ id, txid }: Pending): string => `${id} ${txid}`;

  function updateOf(alert: Pending, status: MempoolStatus): Update | undefined {
    // A mempool can be fresher than our tip, so the length of an absence is known only after a look.
    if (alert.spend === "returned") {
      const isDated = follower().hasSeenBlocksSince(returnedAt.get(keyOf(alert)) as number);
      return isDated ? { kind: "dated", alert } : undefined;
    }
    if (status.state === "unknown") return undefined;
    if (status.state === "dropped") return { kind: "missing", alert };
    const { height, isBack } = status;
    if (isBack) return { kind: "returned", alert };
    if (wentUnwatched(alert, height)) {
      // Only blocks that we have read count, and until then the old height has to stand.
      return wentUnwatched(alert, follower().height ?? 0) ? { kind: "returned", alert } : undefined;
    }
    return height === alert.present_height ? undefined : { kind: "present", alert, height };
  }

  return {
    subject: "unconfirmed spends",
    async unconfirmed() {
      const alerts = await pendingAlerts(store.db, network);
      const returned = alerts.filter(({ spend }) => spend === "returned").map(keyOf);
      const mark = returned.some((key) => !returnedAt.has(key)) ? follower().lookNow() : 0;
      returnedAt = new Map(returned.map((key) => [key, returnedAt.get(key) ?? mark]));
      return alerts;
    },
    async update(statuses) {
      const updates = statuses.flatMap(([alert, status]) => updateOf(alert, status) ?? []);
      if (updates.length === 0) return undefined;
      await store.write((tx) => apply(tx, parts, updates));
      return updates.some(({ kind }) => kind === "returned") ? "again" : undefined;
    },
  };
}

/** Each statement names the state that it expects, since a sighting may have come in between. */
async function apply(tx: Tx, parts: PresenceParts, updates: Update[]): Promise<void> {
  const { network, responder, clock } = parts;
  const follower = parts.follower();
  const pending = tx.db.updateTable("alerts").where("spend", "=", "pending");
  const present = updates.filter((update) => update.kind === "present");
  for (const [present_height, group] of groupBy(present, ({ height }) => height)) {
    for await (const ids of batches(group.map(({ alert }) => alert.id))) {
      await pending.set({ present_height }).where("id", "in", ids).execute();
    }
  }
  for (const { kind, alert } of updates) {
    const same = pending.where("id", "=", alert.id).where("txid", "=", alert.txid);
    if (kind === "returned") await same.set({ spend: "returned" }).execute();
    if (kind === "missing" && follower.inMempoolAt(alert.txids) === undefined) {
      const present_height = Math.min(alert.present_height, follower.height ?? 0);
      const gone = await same.set({ spend: "missing", present_height }).returning("id").execute();
      await announceAlerts(
        tx,
        gone.map(({ id }) => ({ alertId: id, type: "vault.dropped" })),
        clock.now(),
      );
    }
  }
  const dated = new Set(
    updates.filter(({ kind }) => kind === "dated").map(({ alert }) => alert.id),
  );
  if (dated.size === 0) return;
  const hits = (await pendingAlerts(tx.db, network))
    .filter(({ id, spend }) => dated.has(id) && spend === "returned")
    .map(({ watch_id, txid }) => ({ watchId: watch_id, txid }));
  await recordHits(tx, hits, { network, seenIn: {}, responder, now: clock.now(), dated: true });
}

/** Each comes with every txid and block that its spend was seen as and in. */
async function pendingAlerts(db: Db, network: NetworkName): Promise<Pending[]> {
  const rows = await db
    .selectFrom("alerts")
    .innerJoin("sightings", "sightings.alert_id", "alerts.id")
    .select(["id", "watch_id", "alerts.txid", "spend", "present_height"])
    .select(["first_detected_at as firstSeenAt", "present_height as lastSeenHeight"])
    .select(["sightings.txid as seen", "block_hash"])
    .where("network", "=", network)
    .where("spend", "in", ["pending", "returned"])
    .where("superseded_at", "is", null)
    .execute();
  return [...groupBy(rows, (row) => row.id).values()].map((group) => {
    const alert = group[0] as (typeof rows)[number];
    return {
      ...alert,
      key: `${alert.id} ${alert.spend} ${alert.txid}`,
      txids: group.map((row) => row.seen),
      blocks: group.map((row) => row.block_hash),
    };
  });
}

/** Keeps confirmations true to the best chain. A reorg ends no alert. */
export async function followMove(
  tx: Tx,
  network: NetworkName,
  move: Move,
  now: Millis,
): Promise<void> {
  if (move.rewound) {
    const undone = await tx.db
      .updateTable("alerts")
      .set({ spend: "pending", block_height: null, hearsay: 0, present_height: move.rewound.from })
      .where("network", "=", network)
      .where("spend", "=", "confirmed")
      .where("block_height", ">", move.rewound.to)
      .returning("id")
      .execute();
    await announceAlerts(
      tx,
      undone.map(({ id }) => ({ alertId: id, type: "vault.reorged" })),
      now,
    );
    // Absence is counted in blocks from `present_height`, so that moves down with a shorter chain.
    const lost = Math.max(move.rewound.from - (move.rewound.to + move.connected.length), 0);
    await tx.db
      .updateTable("alerts")
      .set((eb) => ({ present_height: eb("present_height", "-", lost) }))
      .where("network", "=", network)
      .where("spend", "in", ["pending", "missing", "returned"])
      .execute();
  }
  // By now a spend that was seen ahead is confirmed, or its block is not on the best chain.
  await tx.db
    .updateTable("alerts")
    .set({ ahead_height: null })
    .where("network", "=", network)
    .where("ahead_height", "<=", move.connected.at(-1)?.height ?? 0)
    .execute();
  const heights = new Map(move.connected.map(({ hash, height }) => [hash, height]));
  const sightings = await inBatches([...heights.keys()], (hashes) =>
    tx.db.selectFrom("sightings").selectAll().where("block_hash", "in", hashes).execute(),
  );
  for (const { alert_id, txid, block_hash } of sightings) {
    const alert = await tx.db
      .selectFrom("alerts")
      .select(["id", "txid", "spend"])
      .where((eb) => eb.and({ id: alert_id, network, spend: "pending" }))
      .executeTakeFirst();
    if (!alert) continue;
    await tx.db
      .updateTable("alerts")
      .set({ spend: "confirmed", txid, block_height: heights.get(block_hash) })
      .where("id", "=", alert_id)
      .execute();
    await announceAlerts(tx, changesOf(alert, txid, true), now);
  }
}
