import { z } from "zod";
import { time } from "../../core/http/fields.ts";
import type { Db } from "../../core/store/store.ts";
import { wordsOf } from "./alert-texts.ts";
import type { WalletParts } from "./parts.ts";
import { type Alert, detailsOf } from "./rules.ts";
import type { Scope } from "./scope.ts";
import { type Wallet, walletsOfAlerts } from "./wallet.ts";
import { shownAddress } from "./wallet-view.ts";

export const alertView = z.object({
  walletAddress: z.string(),
  txHash: z
    .string()
    .describe("A block's hash, for a fall of the balance: `details` then has `toBlock`"),
  anomalyType: z.enum([
    "failed_tx",
    "large_transfer",
    "high_velocity",
    "unlimited_approval",
    "address_poisoning",
    "cold_spend",
  ]),
  severity: z.enum(["low", "medium", "high", "critical"]),
  details: z.record(z.string(), z.unknown()),
  detectedAt: time,
  id: z.int(),
  walletId: z.string(),
  network: z.string(),
  title: z.string(),
  advice: z.string(),
  open: z.boolean().describe("It awaits an answer. Only `cold_spend` does"),
  acknowledgedAt: time.nullable(),
  withdrawnAt: time.nullable(),
});

export type AlertView = z.infer<typeof alertView>;

/** A workspace's alerts, withdrawn or not. No plan hides one that awaits an answer. */
export function alertsIn(db: Db, { workspaceId, since }: Scope) {
  return db
    .selectFrom("wallet_alerts")
    .innerJoin("wallets", "wallets.id", "wallet_alerts.wallet_id")
    .selectAll("wallet_alerts")
    .where("workspace_id", "=", workspaceId)
    .where((eb) =>
      eb.or([
        eb("detected_at", ">=", since),
        eb("type", "=", "cold_spend").and("acknowledged_at", "is", null),
      ]),
    );
}

export async function viewAlerts(
  { store, secret }: WalletParts,
  alerts: Alert[],
): Promise<AlertView[]> {
  const wallets = await walletsOfAlerts(store.db, alerts);
  const viewOf = (wallet: Wallet, alert: Alert): AlertView => {
    const [title, advice] = wordsOf(wallet, alert);
    return {
      walletAddress: shownAddress(wallet, secret),
      txHash: alert.hash,
      anomalyType: alert.type,
      severity: alert.severity,
      details: detailsOf(alert),
      detectedAt: alert.detected_at,
      id: alert.id,
      walletId: wallet.handle,
      network: alert.network,
      title,
      advice,
      open: alert.type === "cold_spend" && alert.acknowledged_at === null,
      acknowledgedAt: alert.acknowledged_at,
      withdrawnAt: alert.withdrawn_at,
    };
  };
  return alerts.flatMap((alert) => {
    const wallet = wallets.get(alert.wallet_id);
    return wallet ? viewOf(wallet, alert) : [];
  });
}
