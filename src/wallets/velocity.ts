import { groupBy, inBatches } from "../base/batches.ts";
import type { Db } from "../store/store.ts";
import { type Change, STANDING } from "./entry.ts";
import type { Finding } from "./rules.ts";
import { thresholdsOf } from "./wallet.ts";

/**
 * Finds the stored changes with which a wallet has signed too many transactions in its window,
 * once a window. Only its own count: anyone can send it a hundred.
 */
export async function findBursts(db: Db, changes: Change[]): Promise<Map<Change, Finding>> {
  const own = changes.filter(
    ({ wallet, after }) => after.signed && thresholdsOf(wallet).velocityCount,
  );
  const byWallet = groupBy(own, ({ wallet }) => wallet.id);
  const since = own.reduce(
    (earliest, { wallet, after }) =>
      Math.min(earliest, after.at - thresholdsOf(wallet).velocityWindowMs),
    Number.MAX_SAFE_INTEGER,
  );
  const rows = await inBatches([...byWallet.keys()], (ids) =>
    db
      .selectFrom("wallet_transactions as sent")
      .leftJoin("wallet_alerts as alert", (join) =>
        join
          .onRef("alert.hash", "=", "sent.hash")
          .onRef("alert.wallet_id", "=", "sent.wallet_id")
          .onRef("alert.network", "=", "sent.network")
          .on("alert.type", "=", "high_velocity")
          .on("alert.withdrawn_at", "is", null),
      )
      .select(["sent.wallet_id", "sent.hash", "sent.at", "alert.id as alerted"])
      .where("sent.wallet_id", "in", ids)
      .where("sent.at", ">", since)
      .where("sent.signed", "=", 1)
      .where("sent.state", "in", STANDING)
      .orderBy("sent.at")
      .orderBy("sent.id")
      .execute(),
  );
  const bursts = new Map<Change, Finding>();
  for (const [id, sent] of groupBy(rows, (row) => row.wallet_id)) {
    const fresh = new Map(byWallet.get(id)?.map((change) => [change.after.hash, change]));
    const alertedAt = sent.filter(({ alerted }) => alerted).map(({ at }) => at);
    for (const [n, { hash, at }] of sent.entries()) {
      const change = fresh.get(hash);
      if (!change) continue;
      const { velocityCount: threshold, velocityWindowMs: windowMs } = thresholdsOf(change.wallet);
      const count = n + 1 - sent.findIndex((other) => other.at > at - windowMs);
      if (count <= (threshold ?? count) || alertedAt.some((then) => Math.abs(at - then) < windowMs))
        continue;
      alertedAt.push(at);
      bursts.set(change, {
        type: "high_velocity",
        severity: "high",
        details: { count, threshold, windowMs },
      });
    }
  }
  return bursts;
}
