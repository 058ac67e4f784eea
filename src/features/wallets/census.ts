import { z } from "zod";
import type { Caller } from "../../core/accounts/index.ts";
import { NETWORK_NAMES } from "../../lib/bitcoin/networks.ts";
import { WEEK } from "../../lib/clock.ts";
import { unanswered } from "./cold.ts";
import type { WalletParts } from "./parts.ts";
import { EVERY_EVM_CHAIN, isEvm, watchedWallets } from "./wallet.ts";
import { historiesOf, isFollowed } from "./wallet-view.ts";

/** The dashboard asks every few seconds, so nothing is counted beyond this. */
const MOST = 1000;

export const walletTallyView = z.object({
  watched: z.int().describe(`Counted up to ${MOST}`),
  openAlerts: z.int().describe("Spends of cold wallets that await an answer"),
  answeredAlerts: z.int().describe("Of the last week. Answering one protects no coins"),
  halfBlind: z.int().describe("Cold Bitcoin wallets that may have coins which no source has named"),
  unfollowed: z.array(z.string()).describe("Networks that have wallets, but are off"),
});

/** The networks that have wallets but are off, in one workspace or in any. */
export async function unfollowedNetworks(
  parts: WalletParts,
  workspaceId?: number,
): Promise<string[]> {
  const names: string[] = [];
  for (const network of [...NETWORK_NAMES, EVERY_EVM_CHAIN]) {
    if (isFollowed(parts, { network })) continue;
    const any = await parts.store.db
      .selectFrom("wallets")
      .select("id")
      .where("network", "=", network)
      .$if(workspaceId !== undefined, (query) => query.where("workspace_id", "=", workspaceId ?? 0))
      .limit(1)
      .executeTakeFirst();
    if (any) names.push(network || "EVM");
  }
  return names;
}

export async function walletTallyOf(
  parts: WalletParts,
  { workspaceId }: Caller,
): Promise<z.infer<typeof walletTallyView>> {
  const { db } = parts.store;
  const wallets = await watchedWallets(db)
    .select(["id", "network", "outgrown", "cold", "history"])
    .where("workspace_id", "=", workspaceId)
    .limit(MOST)
    .execute();
  const open = await unanswered(db).where("workspace_id", "=", workspaceId).limit(MOST).execute();
  const answered = await db
    .selectFrom("wallet_alerts")
    .innerJoin("wallets", "wallets.id", "wallet_alerts.wallet_id")
    .select("wallet_alerts.id")
    .where((eb) => eb.and({ type: "cold_spend", workspace_id: workspaceId }))
    .where("acknowledged_at", ">", parts.clock.now() - WEEK)
    .limit(MOST)
    .execute();
  const cold = wallets.filter((wallet) => wallet.cold && !isEvm(wallet));
  const historyOf = await historiesOf(db, cold);
  const blind = cold.filter((wallet) => !["full", "coins"].includes(historyOf(wallet).coverage));
  return {
    watched: wallets.length,
    openAlerts: open.length,
    answeredAlerts: answered.length,
    halfBlind: blind.length,
    unfollowed: await unfollowedNetworks(parts, workspaceId),
  };
}
