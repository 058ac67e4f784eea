// Whether an armed rescue would go, relay and win, as far as its file and its terms show.
import { type Check, type Checker, checker } from "../../core/protection/check.ts";
import { RELAY_RATE } from "../../lib/bitcoin/fees.ts";
import { TRUC } from "../../lib/bitcoin/standardness.ts";
import type { Millis } from "../../lib/clock.ts";
import { counted, oneLine, roughly } from "../../lib/text.ts";
import { ceilingOf, defaultBudget, isLowFor } from "./budget.ts";
import type { Rescue } from "./jobs.ts";
import { waitOf } from "./standing.ts";
import type { Summary } from "./summary.ts";
import { SHORTEST_RACE } from "./timing.ts";
import { type Verification, verificationOf } from "./verification.ts";

export const NEW_FILE =
  "Export the file from the Rewind app again, disarm this one and arm that. If it fails too, move the coins to a new vault.";

export function checkerOf({ name, vault_id, workspace_id }: Rescue): Checker {
  const subject = `The rescue of “${oneLine(name)}”`;
  return checker({
    subject,
    about: `vault:${vault_id}`,
    workspaceId: workspace_id,
    page: "rescues",
  });
}

export const rateText = (rate: number): string =>
  `${rate.toLocaleString("en", { maximumFractionDigits: rate < 10 ? 1 : 0 })} sat/vB`;

/** The highest rate that it reaches whichever trigger is used, if its child may pay `budget`. */
export function ceilingAt(
  rescue: Rescue,
  budget = BigInt(rescue.budget),
  coins = 1,
): number | undefined {
  const weakest = verificationOf(rescue)?.weakest;
  if (!weakest) return undefined;
  return ceilingOf({ ...weakest, fee: BigInt(weakest.fee) }, weakest.anchored ? budget : 0n, coins);
}

/** Whether it pays too little to relay without its child. */
export function needsChild(rescue: Rescue): boolean {
  const weakest = verificationOf(rescue)?.weakest;
  return Boolean(weakest?.anchored) && (ceilingAt(rescue, 0n) ?? 0) < RELAY_RATE;
}

/** What the owner has to know of their own withdrawal. Null if no rescue goes by itself. */
export function withdrawalNotice({ id, policy }: Rescue): string | null {
  if (policy === "manual") return null;
  const when = policy === "immediate" ? "Before you open it" : "When you open it";
  return `If you open this vault yourself, Belfry sweeps it to cold too: it cannot tell you from a thief, and no answer in the app stops it. ${when}, stand the rescue down in the dashboard, or with: belfry rescue stand-down ${id}`;
}

/** Its signatures, and the relay rules. */
export function fileCheck(rescue: Rescue, { triggerCount, rescueCount }: Summary): Check {
  const [{ ok, warning, failed }, more] = [checkerOf(rescue), { topic: "file" }];
  const found = verificationOf(rescue);
  if (!found)
    return warning("answered", "Its file has yet to be verified.", "Wait a minute.", more);
  const { lostTriggers, badRescues, fault, hasUnknownScript, weakest } = found;
  if (lostTriggers > 0) {
    const which =
      lostTriggers < triggerCount ? ` for ${lostTriggers} of its ${triggerCount} triggers` : "";
    return failed("answered", `It would not work${which}: it ${fault}.`, NEW_FILE, more);
  }
  if (badRescues > 0) {
    const reason = `${badRescues} of its ${rescueCount} transactions would not work. The first ${fault}.`;
    return warning("answered", reason, NEW_FILE, more);
  }
  if (hasUnknownScript) {
    const reason = "Its signatures cannot be verified, because its script is not the Rewind app's.";
    return warning("answered", reason, "Try a rescue of the same make on a test network.", more);
  }
  if (needsChild(rescue) && weakest?.version !== TRUC) {
    const reason =
      "It pays less than 1 sat/vB and is not version 3, so most nodes older than Core 31 refuse it.";
    return warning("answered", reason, "Use a node with Core 31 or later as a source.", more);
  }
  return ok("answered", "Its signatures are valid, and it keeps the relay rules.", more);
}

/** The fee that it can survive. */
function ceilingCheck(
  rescue: Rescue,
  summary: Summary,
  { anchored, fee, vsize }: NonNullable<Verification["weakest"]>,
  coins: number,
): Check {
  const [{ ok, warning, failed }, more] = [checkerOf(rescue), { topic: "ceiling" }];
  const [ceiling, amount] = [ceilingAt(rescue, undefined, coins) ?? 0, BigInt(summary.amount.max)];
  const pays = `It can pay up to ${rateText(ceiling)}`;
  const remedy = anchored
    ? `Raise its budget to ${counted(defaultBudget(amount), "sat")}, and send the fee wallet one coin to match.`
    : "The file has no dearer rescue, and no anchor. Move the coins to a new vault.";
  if (ceiling < RELAY_RATE)
    return failed(
      "answered",
      `${pays}, which is below most nodes' minimum relay fee.`,
      remedy,
      more,
    );
  if (isLowFor(amount, { fee: BigInt(fee), vsize }, ceiling)) {
    const reason = `${pays}, which is low for ${counted(amount, "sat")}. If fees stay above that, the thief wins.`;
    return warning("answered", reason, remedy, more);
  }
  return ok("answered", `${pays}.`, more);
}

function fundingCheck(rescue: Rescue): Check {
  const { ok, warning, failed } = checkerOf(rescue);
  const more = { topic: "funding", page: "fee-wallet", isToldElsewhere: true };
  if (!rescue.shortfall) return ok("answered", "The fee wallet covers its budget.", more);
  const alone = needsChild(rescue)
    ? "It pays too little to relay by itself."
    : `By itself it pays ${rateText(ceilingAt(rescue, 0n) ?? 0)}.`;
  const remedy = `The tower's owner can send the fee wallet a coin of a little over ${counted(rescue.budget, "sat")}, or set an allowance.`;
  return (needsChild(rescue) ? failed : warning)(
    "answered",
    `${rescue.shortfall} ${alone}`,
    remedy,
    more,
  );
}

/** Whether it would go by itself, and in time. */
function policyCheck(rescue: Rescue, now: Millis): Check {
  const [{ ok, warning }, more] = [checkerOf(rescue), { topic: "policy" }];
  const wait = waitOf(rescue);
  const left = (rescue.expected_until ?? 0) - now;
  if (left > 0) {
    const reason = `It is stood down: the first opening in the next ${roughly(left)} will not be rescued.`;
    const words = { headline: "A rescue is stood down", label: "Stood down" };
    return warning("answered", reason, "Take the stand-down back.", { ...more, ...words });
  }
  if (wait === undefined) {
    const words = { headline: "A rescue would wait for you", label: "Manual rescue" };
    const reason = "It is manual, so none will go unless you send it.";
    return warning("answered", reason, "Change its policy.", { ...more, ...words });
  }
  if (rescue.lock_blocks - wait < SHORTEST_RACE) {
    const reason = `It would have only ${counted(rescue.lock_blocks - wait, "block")} before a thief could spend.`;
    return warning(
      "answered",
      reason,
      "Shorten its wait, or use a vault with a longer delay.",
      more,
    );
  }
  const when =
    wait > 0 ? `${counted(wait, "block")} into an opening` : "as soon as the vault is opened";
  return ok("answered", `It goes by itself, ${when}.`, more);
}

export function checksOf(rescue: Rescue, summary: Summary, now: Millis, coins = 1): Check[] {
  const weakest = verificationOf(rescue)?.weakest;
  return [
    fileCheck(rescue, summary),
    policyCheck(rescue, now),
    ...(weakest ? [ceilingCheck(rescue, summary, weakest, coins)] : []),
    ...(weakest?.anchored ? [fundingCheck(rescue)] : []),
  ];
}
