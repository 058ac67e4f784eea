import { batches, groupBy } from "../base/batches.ts";
import { SECOND } from "../base/clock.ts";
import { Loop, type Runtime } from "../base/loop.ts";
import type { Hash } from "../bitcoin/bytes.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import type { Follower } from "../chain/follower.ts";
import type { Store } from "../store/store.ts";

interface PresenceParts extends Runtime {
  store: Store;
  network: NetworkName;
  follower: Follower;
}

/**
 * Tracks whether each unconfirmed spend still exists somewhere. That decides whether the next
 * spend continues an alert or starts one. It never closes an alert.
 */
export function presenceLoop(parts: PresenceParts): Loop {
  const { store, network, follower } = parts;
  /** Alerts found in no mempool, each with the follower's mark from that moment. */
  let absent = new Map<number, number>();

  async function step(): Promise<undefined> {
    const { height } = follower;
    const pending = await pendingSpends(parts);
    const rivals = pending.size > 0 ? await follower.rivalBlocks() : new Set<Hash>();
    const stillAbsent = new Map<number, number>();
    const seen: { id: number; height: number }[] = [];
    const missing = new Map<number, Hash[]>();
    let mark: number | undefined;

    for (const [id, sightings] of pending) {
      const txids = sightings.map(({ txid }) => txid);
      const onRival = sightings.some(({ block_hash }) => rivals.has(block_hash));
      const presentAt = onRival ? height : follower.inMempoolAt(txids);
      if (presentAt !== undefined) {
        if (presentAt > (sightings[0]?.present_height ?? 0)) seen.push({ id, height: presentAt });
        continue;
      }
      // It may have left the mempool for a block that we have yet to read.
      const since = absent.get(id);
      if (since === undefined) mark ??= follower.lookNow();
      else if (follower.hasSeenAllSince(since)) missing.set(id, txids);
      stillAbsent.set(id, since ?? mark ?? 0);
    }
    absent = stillAbsent;
    if (seen.length + missing.size === 0) return;

    await store.write(async ({ db }) => {
      const update = db.updateTable("alerts").where("spend", "=", "pending");
      for (const [present_height, group] of groupBy(seen, (one) => one.height)) {
        for await (const ids of batches(group.map(({ id }) => id))) {
          await update.set({ present_height }).where("id", "in", ids).execute();
        }
      }
      for (const [id, txids] of missing) {
        if (follower.inMempoolAt(txids) !== undefined) continue;
        // A replacement that arrived meanwhile has changed the txid, and is left alone.
        await update
          .set({ spend: "missing" })
          .where("id", "=", id)
          .where("txid", "in", txids)
          .execute();
      }
    });
  }

  return new Loop(parts, {
    purpose: `track unconfirmed spends on ${network}`,
    period: () => 10 * SECOND,
    step,
  });
}

async function pendingSpends({ store, network }: PresenceParts) {
  const rows = await store.db
    .selectFrom("alerts")
    .innerJoin("sightings", "sightings.alert_id", "alerts.id")
    .select(["id", "present_height", "sightings.txid", "block_hash"])
    .where("network", "=", network)
    .where("spend", "=", "pending")
    .where("superseded_at", "is", null)
    .execute();
  return groupBy(rows, (row) => row.id);
}
