// Whether a spend from each wallet would be seen and heard.
import { type Check, checker } from "../../core/protection/check.ts";
import { carries } from "../../core/protection/hearing.ts";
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

const isHot = ({ cold, guarded }: Pick<Wallet, "cold" | "guarded">): boolean => !cold && !guarded;

/** An ordinary spend from a wallet that is not cold is an event, and no alert. */
async function hotCheck({ hearing, workspaceId }: Scope): Promise<Check> {
  const subject = "Your wallets that are not cold";
  const { ok, warning } = checker({ subject, about: "hot wallets", workspaceId, page: "wallets" });
  const channels = await hearing.channelsOf(workspaceId);
  if (channels.some((channel) => carries(channel, "wallet.sent")))
    return ok("heard", "A channel is told of every spend.");
  const remedy = "Mark them as cold, or add a channel that is told all about wallets.";
  const words = { headline: "A wallet's spend might not be told", label: "Thresholds only" };
  return warning(
    "heard",
    "A spend that stays within their thresholds is told to nobody.",
    remedy,
    words,
  );
}

export async function walletProtection(scope: Scope, parts: WalletParts): Promise<Findings> {
  const { store, workspaceId, hearing } = scope;
  const found = await watchedWallets(store.db)
    .select([
      "id",
      "handle",
      "label",
      "workspace_id",
      "network",
      "outgrown",
      "cold",
      "history",
      "guarded",
    ])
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
      dependsOn: isHot(wallet) ? ["wallets", "hot wallets"] : ["wallets"],
      label: wallet.cold ? "Guarded as cold" : "Watching",
    }),
  );
  if (wallets.some(isHot)) checks.push(await hotCheck(scope));
  return { checks, rows, guards: counted(wallets.length, "wallet") };
}
