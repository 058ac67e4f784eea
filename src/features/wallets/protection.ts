// Whether a spend from each wallet would be seen and heard.
import { type Check, checker } from "../../core/protection/check.ts";
import { carries } from "../../core/protection/hearing.ts";
import { type Findings, MOST_CHECKED, type Row, type Scope } from "../../core/protection/scope.ts";
import type { Db } from "../../core/store/store.ts";
import { WEEK } from "../../lib/clock.ts";
import { counted, oneLine } from "../../lib/text.ts";
import { fundedAmong } from "./bitcoin/funded.ts";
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

const CHECKED = [
  "id",
  "handle",
  "label",
  "workspace_id",
  "network",
  "outgrown",
  "cold",
  "history",
  "guarded",
  "misread",
] as const;

type Checked = Pick<Wallet, (typeof CHECKED)[number]>;

/** Whether Belfry knows the coins that it is to guard. A wallet that was misread shows none. */
async function bitcoinChecks(db: Db, wallets: Checked[]): Promise<Check[]> {
  const historyOf = await historiesOf(db, wallets);
  // The co-signer made its own wallets, so they have no past and cannot be misread.
  const isUsersCold = ({ cold, guarded }: Checked): boolean => cold === 1 && guarded === 0;
  const funded = await fundedAmong(
    db,
    wallets.filter(isUsersCold).map(({ id }) => id),
  );
  return wallets.flatMap((wallet) => {
    const { warning, failed } = checkerOf(wallet);
    const { coverage, note } = historyOf(wallet);
    const headline = "A spend might go unseen";
    if (wallet.misread) {
      const reason = `What was given for it may not be your wallet: ${wallet.misread}.`;
      return failed("seen", reason, "Delete it, and add a new export.", {
        headline,
        label: "Misread",
      });
    }
    if (coverage === "reading")
      return warning("seen", note, "Wait for that.", { headline, label: "Reading its past" });
    const rescan = "Add a source that has its history, and rescan it.";
    if (coverage === "partial" || coverage === "none")
      return warning("seen", note, rescan, { headline, label: "Older coins unknown" });
    if (!isUsersCold(wallet)) return [];
    const empty = warning(
      "there",
      "Belfry sees no coins in it. If it has any, they are at addresses that are not watched.",
      "Compare the first addresses on its page with your wallet's. If they match, raise its gap limit.",
      { headline: "A cold wallet shows no coins", label: "No coins" },
    );
    const incomplete = warning("seen", note, rescan, {
      headline: "A cold wallet's history is not complete",
      label: "History incomplete",
    });
    return [
      ...(funded.has(wallet.id) ? [] : [empty]),
      ...(coverage === "coins" ? [incomplete] : []),
    ];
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
    .select(CHECKED)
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
  checks.push(
    ...(await bitcoinChecks(
      store.db,
      wallets.filter((one) => !isEvm(one)),
    )),
  );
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
