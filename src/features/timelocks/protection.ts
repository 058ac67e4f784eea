// Whether each timelocked wallet's recovery keys are still locked out.
import { tipHeightOf } from "../../core/chain/tracker/status.ts";
import { type Check, checker } from "../../core/protection/check.ts";
import { type Findings, MOST_CHECKED, type Scope } from "../../core/protection/scope.ts";
import { oneLine } from "../../lib/text.ts";
import { coinPathsOf, isRecovery } from "./coins.ts";
import type { LockedWallet, LockedWallets } from "./locked-wallets.ts";
import { groupsOf, remedyFor, sentenceOf, waitOf } from "./texts.ts";

const topic = "timelocks";

async function checkOf({ store: { db }, now }: Scope, locked: LockedWallet): Promise<Check> {
  const { handle, label, network, workspace_id: workspaceId } = locked.wallet;
  const subject = `Wallet “${oneLine(label ?? handle, 50)}”`;
  const about = `wallet:${handle}`;
  const { ok, warning, failed } = checker({ subject, about, workspaceId, page: "wallets" });
  if (locked.problem) {
    const reason = `Its timelocks cannot be read (${locked.problem}), so you are not warned when a recovery path opens.`;
    const words = { topic, label: "Timelocks unknown" };
    return warning("seen", reason, "Follow them in the wallet's own software.", words);
  }
  const height = await tipHeightOf(db, network);
  const groups = groupsOf((await coinPathsOf(db, locked, { height, now })).filter(isRecovery));
  const [gravest] = groups;
  if (!gravest || gravest.stage === "closed") {
    const next = gravest?.soonest.timeLeft && ` The first opens ${waitOf(gravest.soonest)}.`;
    return ok("quiet", `No recovery path is open for a known coin.${next || ""}`, { topic });
  }
  const reason = groups
    .filter(({ stage }) => stage !== "closed")
    .map(sentenceOf)
    .join(" ");
  const remedy = remedyFor(gravest.soonest.path);
  if (gravest.stage !== "open") {
    const words = { headline: "A recovery path opens soon", label: "Recovery opens soon" };
    return warning("quiet", reason, remedy, { topic, ...words });
  }
  const words = { headline: "A recovery key can spend your coins", label: "Recovery path open" };
  return failed("quiet", reason, remedy, { topic, ...words, isToldElsewhere: true });
}

export async function timelockProtection(scope: Scope, wallets: LockedWallets): Promise<Findings> {
  const all = await wallets.among(scope.store.db, { workspace_id: scope.workspaceId });
  const checks: Check[] = [];
  // With more, the wallets' own checks say that some go unchecked.
  for (const locked of all.slice(0, MOST_CHECKED)) {
    if (locked.problem || locked.paths.some(({ number }) => number > 0))
      checks.push(await checkOf(scope, locked));
  }
  return { checks };
}
