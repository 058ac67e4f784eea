import { sql } from "kysely";
import type { Db } from "../../core/store/store.ts";
import { groupBy, inBatches } from "../../lib/batches.ts";
import type { Millis } from "../../lib/clock.ts";
import type { Finding } from "./rules.ts";
import { thresholdsOf } from "./wallet.ts";
import { LIVE_STATES, type TxChange } from "./wallet-tx.ts";

interface Send {
  change: TxChange;
  wallet_id: number;
  at: Millis;
  threshold: number;
  windowMs: Millis;
}

const walletsOf = (sends: Send[]): number[] => [...new Set(sends.map((one) => one.wallet_id))];

function earliest(sends: Send[]): Millis {
  return sends.reduce(
    (first, { at, windowMs }) => Math.min(first, at - windowMs),
    Number.MAX_SAFE_INTEGER,
  );
}

/** The transactions in these sends' windows that raised this alert. */
function alertedBefore(db: Db, sends: Send[]): Promise<Pick<Send, "wallet_id" | "at">[]> {
  return inBatches(walletsOf(sends), (ids) =>
    db
      .selectFrom("wallet_alerts as alert")
      // In this order: a busy wallet has few such alerts, and many transactions.
      .crossJoin("wallet_transactions as sent")
      .select(["sent.wallet_id", "sent.at"])
      .where("alert.wallet_id", "in", ids)
      .where("alert.type", "=", "high_velocity")
      .where("alert.withdrawn_at", "is", null)
      .whereRef("sent.hash", "=", "alert.hash")
      .whereRef("sent.wallet_id", "=", "alert.wallet_id")
      // The sum keeps SQLite from searching by time, which would walk the whole window for each alert.
      .where(sql<Millis>`sent.at + 0`, ">", earliest(sends))
      .execute(),
  );
}

/** All that their wallets signed in these sends' windows, the oldest first. */
function signedAround(db: Db, sends: Send[]) {
  return inBatches(walletsOf(sends), (ids) =>
    db
      .selectFrom("wallet_transactions")
      .select(["wallet_id", "hash", "at"])
      .where("wallet_id", "in", ids)
      .where("at", ">", earliest(sends))
      .where("signed", "=", 1)
      .where("state", "in", LIVE_STATES)
      .orderBy("at")
      .orderBy("id")
      .execute(),
  );
}

/**
 * Finds the stored changes with which a wallet has signed too many transactions in its window,
 * once a window. Only its own count: anyone can send it a hundred.
 */
export async function findBursts(db: Db, changes: TxChange[]): Promise<Map<TxChange, Finding>> {
  const sends = changes.flatMap((change): Send[] => {
    const { wallet_id, at, signed } = change.after;
    const { velocityCount: threshold, velocityWindowMs: windowMs } = thresholdsOf(change.wallet);
    return signed && threshold !== null ? [{ change, wallet_id, at, threshold, windowMs }] : [];
  });
  const alerted = groupBy(await alertedBefore(db, sends), (one) => one.wallet_id);
  const isDue = ({ wallet_id, at, windowMs }: Send): boolean =>
    !alerted.get(wallet_id)?.some((then) => Math.abs(at - then.at) < windowMs);
  const due = sends.filter(isDue);
  const signed = groupBy(await signedAround(db, due), (one) => one.wallet_id);
  const bursts = new Map<TxChange, Finding>();
  for (const send of due) {
    const { change, wallet_id, at, threshold, windowMs } = send;
    const all = signed.get(wallet_id) ?? [];
    const count =
      1 +
      all.findIndex(({ hash }) => hash === change.after.hash) -
      all.findIndex((other) => other.at > at - windowMs);
    if (count <= threshold || !isDue(send)) continue;
    alerted.set(wallet_id, [...(alerted.get(wallet_id) ?? []), send]);
    bursts.set(change, {
      type: "high_velocity",
      severity: "high",
      details: { count, threshold, windowMs },
    });
  }
  return bursts;
}
