import { isDeepStrictEqual } from "node:util";
import type { Actor, Plan } from "../../core/accounts/index.ts";
import { ALERTS_KEPT_FOR, end } from "../../core/alerts/index.ts";
import type { Role } from "../../core/http/access.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Pruner } from "../../core/store/prune.ts";
import { type Store, type Tx, writeUnderLock } from "../../core/store/store.ts";
import { announceListing } from "./announcements.ts";
import { forgetPeers } from "./evm/peers.ts";
import type { WalletParts } from "./parts.ts";
import { type Settings, WIDEST_GAP } from "./settings.ts";
import { chosenThresholds, DELETED, thresholdsOf, tombstoneOf, type Wallet } from "./wallet.ts";

/** Transactions in one write. An alert takes several writes, and each may have to wait for one of these. */
const DELETED_AT_ONCE = 200;

const ITS_TABLES = [
  "wallet_sightings",
  "wallet_transactions",
  "wallet_inputs",
  "wallet_coins",
  "wallet_scripts",
  "wallet_checkpoints",
  "wallet_balances",
  "wallet_tokens",
  "wallet_labels",
] as const;

const isGuarded = (): Refusal =>
  new Refusal(409, "The co-signer guards this wallet, so it stays watched and cold, with its gap.");

export function checkGap({ metered }: Plan, { gapLimit = 0 }: Settings): void {
  if (!metered || gapLimit <= WIDEST_GAP.metered) return;
  throw new Refusal(400, `gapLimit: must be at most ${WIDEST_GAP.metered} on your plan`);
}

/** Throws before it writes anything. Only an admin may make a change that could suppress alerts. */
export async function changeWallet(
  tx: Tx,
  { clock, audit }: WalletParts,
  who: Actor & { role?: Role },
  before: Wallet,
  { label = before.label, cold = before.cold === 1, gapLimit, thresholds }: Settings,
): Promise<Wallet> {
  const changes = {
    label,
    cold: cold ? 1 : 0,
    gap_limit: before.gap_limit && (gapLimit ?? before.gap_limit),
    thresholds: JSON.stringify({ ...chosenThresholds(before), ...thresholds }),
  } as const;
  const after = { ...before, ...changes };
  if (isDeepStrictEqual(after, { ...before })) return before;
  const unguarded = before.cold > after.cold;
  if (before.guarded && (unguarded || after.gap_limit !== before.gap_limit)) throw isGuarded();
  const loosens =
    unguarded ||
    (after.gap_limit ?? 0) < (before.gap_limit ?? 0) ||
    !isDeepStrictEqual(thresholdsOf(before), thresholdsOf(after));
  if (loosens && who.role !== "admin") {
    const message = "Only an admin may change thresholds, narrow the gap, or end cold.";
    throw new Refusal(403, message, { code: "ROLE_TOO_LOW" });
  }
  const outgrown = before.outgrown + (after.gap_limit === before.gap_limit ? 0 : 1);
  await tx.db
    .updateTable("wallets")
    .set({ ...changes, outgrown })
    .where("id", "=", before.id)
    .execute();
  // What it spends while it is not cold must not ring when it is cold again.
  if (unguarded)
    await tx.db.deleteFrom("wallet_checkpoints").where("wallet_id", "=", before.id).execute();
  tx.announce("wallets");
  const now = clock.now();
  await announceListing(tx, "wallet.changed", [after], who.actor, now);
  if (unguarded) await announceListing(tx, "wallet.unguarded", [after], who.actor, now);
  const details = { walletId: before.handle, cold, gapLimit, thresholds };
  await audit.record(tx, who, "wallet.changed", details);
  return after;
}

/**
 * Deletes most of a long history ahead of `deleteWallet`, whose one transaction would hold up alerts
 * for it. Should the tower stop in between, the wallet says that its history is missing.
 */
export async function deleteHistoryInBatches(store: Store, wallet: Wallet): Promise<void> {
  if (wallet.guarded) throw isGuarded();
  for (const [table, key] of [
    ["wallet_transactions", "hash"],
    ["wallet_inputs", "txid"],
    ["wallet_coins", "txid"],
  ] as const) {
    const some = store.db.selectFrom(table).select(key).where("wallet_id", "=", wallet.id);
    for (;;) {
      const keys = (await some.limit(DELETED_AT_ONCE).execute()).map((row) => row[key]);
      if (keys.length < DELETED_AT_ONCE) break;
      await writeUnderLock(store, async ({ db }) => {
        await db
          .updateTable("wallets")
          .set({ history: "none" })
          .where("id", "=", wallet.id)
          .execute();
        await db
          .deleteFrom(table)
          .where(key, "in", keys)
          .where("wallet_id", "=", wallet.id)
          .execute();
      });
    }
  }
}

/**
 * The alerts of its cold spends stay: a thief must not be able to erase them. So do its events, and its
 * webhooks, which fire again if it is ever added again.
 */
export async function deleteWallet(
  tx: Tx,
  { clock, audit, walletDeleted }: WalletParts,
  who: Actor,
  wallet: Wallet,
): Promise<void> {
  if (wallet.guarded) throw isGuarded();
  const now = clock.now();
  await tx.db
    .deleteFrom("wallet_alerts")
    .where("wallet_id", "=", wallet.id)
    .where("type", "!=", "cold_spend")
    .execute();
  for (const table of ITS_TABLES) {
    await tx.db.deleteFrom(table).where("wallet_id", "=", wallet.id).execute();
  }
  await forgetPeers(tx, wallet.id);
  await walletDeleted(tx, wallet.workspace_id, wallet.handle);
  const kept = tx.db.selectFrom("wallet_alerts").select("id").where("wallet_id", "=", wallet.id);
  if (await kept.limit(1).executeTakeFirst()) {
    const tombstone = tombstoneOf(wallet, now);
    await tx.db.updateTable("wallets").set(tombstone).where("id", "=", wallet.id).execute();
  } else {
    await tx.db.deleteFrom("wallets").where("id", "=", wallet.id).execute();
  }
  await announceListing(tx, "wallet.deleted", [wallet], who.actor, now);
  if (wallet.cold) await announceListing(tx, "wallet.unguarded", [wallet], who.actor, now);
  await audit.record(tx, who, "wallet.deleted", { walletId: wallet.handle });
}

/** Erases one wallet that was deleted long ago, with its alerts. */
export const pruneDeletedWallets: Pruner = async (tx, now) => {
  const wallet = await tx.db
    .selectFrom("wallets")
    .select("id")
    .where("network", "=", DELETED)
    .where("deleted_at", "<", now - ALERTS_KEPT_FOR)
    .limit(1)
    .executeTakeFirst();
  if (!wallet) return 0;
  const alerts = tx.db.deleteFrom("wallet_alerts").where("wallet_id", "=", wallet.id);
  const alertIds = (await alerts.returning("id").execute()).map(({ id }) => id);
  await end(tx, "wallet.alert", alertIds, "over");
  await tx.db.deleteFrom("wallets").where("id", "=", wallet.id).execute();
  return 1;
};
