// Whether a spend from each wallet would be seen and heard.
import { type Check, checker } from "../../core/protection/check.ts";
import { type Findings, MOST_CHECKED, type Row, type Scope } from "../../core/protection/scope.ts";
import type { Db } from "../../core/store/store.ts";
import { WEEK } from "../../lib/clock.ts";
import { counted, oneLine } from "../../lib/text.ts";
import type { WalletParts } from "./parts.ts";
import { isEvm, type Wallet, watchedWallets } from "./wallet.ts";
import { historiesOf } from "./wallet-view.ts";

function checkerOf({
  handle,
  label,
  workspace_id,
}: Pick<Wallet, "handle" | "label" | "workspace_id">) {
  const subject = `Wallet “${oneLine(label ?? handle, 50)}”`;
  return checker({
    subject,
    about: `wallet:${handle}`,
    workspaceId: workspace_id,
    page: "wallets",
  });
}

/** Spends from cold wallets that await an answer, or got one this week. */
async function spendChecks(db: Db, { workspaceId, now }: Scope): Promise<Check[]> {
  const alerts = await db
    .selectFrom("wallet_alerts")
    .innerJoin("wallets", "wallets.id", "wallet_alerts.wallet_id")
    .select(["handle", "label", "guarded", "workspace_id", "acknowledged_at"])
    .where((eb) => eb.and({ type: "cold_spend", workspace_id: workspaceId }))
    .where((eb) =>
      eb.or([eb("acknowledged_at", "is", null), eb("acknowledged_at", ">", now - WEEK)]),
    )
    .orderBy((eb) => eb("acknowledged_at", "is", null), "desc")
    .limit(MOST_CHECKED)
    .execute();
  const gravest = new Map(alerts.toReversed().map((alert) => [alert.handle, alert]));
  return [...gravest.values()].map((alert) => {
    const { warning, failed } = checkerOf(alert);
    const remedy = "If it was not you, move what is left now.";
    if (alert.acknowledged_at !== null) {
      const words = { headline: "A wallet was spent this week", label: "Spent this week" };
      return warning("quiet", "Coins left it, and the alert was acknowledged.", remedy, words);
    }
    return failed(
      "quiet",
      "Coins are leaving it.",
      `${remedy} Acknowledging only stops the reminders.`,
      {
        headline: alert.guarded ? "A wallet is being spent" : "A cold wallet is being spent",
        label: "Being spent",
        page: "overview",
        isToldElsewhere: true,
      },
    );
  });
}

export async function walletProtection(scope: Scope, parts: WalletParts): Promise<Findings> {
  const { store, workspaceId, hearing } = scope;
  const found = await watchedWallets(store.db)
    .select(["id", "handle", "label", "workspace_id", "network", "outgrown", "cold", "history"])
    .where("workspace_id", "=", workspaceId)
    .orderBy("id")
    .limit(MOST_CHECKED + 1)
    .execute();
  const checks = await spendChecks(store.db, scope);
  if (found.length === 0) return { checks };
  const wallets = found.slice(0, MOST_CHECKED);
  const all = checker({ subject: "Your wallets", about: "wallets", workspaceId, page: "wallets" });
  checks.push(await hearing.check(all, { workspaceId, type: "wallet.alert" }));
  if (found.length > wallets.length) {
    const reason = `Only the first ${MOST_CHECKED} are checked. The rest are watched all the same.`;
    checks.push(
      all.warning("seen", reason, "Give them to other accounts, each of which has its own checks."),
    );
  }
  const historyOf = await historiesOf(store.db, wallets);
  for (const wallet of wallets.filter((one) => !isEvm(one))) {
    const { coverage, note } = historyOf(wallet);
    if (coverage === "full" || coverage === "coins") continue;
    const [label, remedy] =
      coverage === "reading"
        ? ["Reading its past", "Wait for that."]
        : ["Older coins unknown", "Add a source that has its history, and rescan it."];
    checks.push(
      checkerOf(wallet).warning("seen", note, remedy, {
        headline: "A spend might go unseen",
        label,
      }),
    );
  }
  const evmChains =
    parts.evmClients.length > 0 ? parts.evmClients.map(({ name }) => name) : ["EVM"];
  const rows = wallets.map(
    (wallet): Row => ({
      keys: [`wallet:${wallet.handle}`],
      networks: isEvm(wallet) ? evmChains : [wallet.network],
      dependsOn: ["wallets"],
      label: wallet.cold ? "Guarded as cold" : "Watching",
    }),
  );
  return { checks, rows, guards: counted(wallets.length, "wallet") };
}
