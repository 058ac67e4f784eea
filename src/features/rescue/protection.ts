// Each armed rescue's checks, with those that need the sources: today's fees, and package relay.
import type { Check } from "../../core/protection/check.ts";
import { isUnspent } from "../../core/protection/coin-check.ts";
import { type Fact, type Findings, MOST_CHECKED, type Scope } from "../../core/protection/scope.ts";
import type { Secret } from "../../core/store/secret.ts";
import { sum } from "../../lib/amounts.ts";
import { yieldIfBusy } from "../../lib/batches.ts";
import { counted } from "../../lib/text.ts";
import { coinsOfVault } from "../vaults/index.ts";
import { ceilingAt, checkerOf, checksOf, needsChild, rateText } from "./checks.ts";
import { ENDED, jobsOf, type Rescue } from "./jobs.ts";
import { type Summary, summaryView } from "./summary.ts";
import { visibleRescues } from "./views.ts";

/** Far more than a vault's cheapest trigger and rescue pay together. */
const MOST_FEES = 1_000_000n;

async function marketChecks(rescue: Rescue, { evidence }: Scope): Promise<Check[]> {
  const { ok, warning, failed } = checkerOf(rescue);
  const checks: Check[] = [];
  const ceiling = ceilingAt(rescue);
  const fees = await evidence.feeRate(rescue.network);
  const rate = fees.answer;
  if ("why" in fees) {
    const reason = `It is not known whether it can pay today's fees: ${fees.why}.`;
    checks.push(
      warning("answered", reason, "Wait a moment, or look at the network's sources.", {
        topic: "fees now",
        isUnknown: true,
      }),
    );
  }
  if (ceiling !== undefined && rate && rate > ceiling) {
    const reason = `It can pay up to ${rateText(ceiling)}, and it takes ${rateText(rate)} to confirm now.`;
    const remedy = rescue.anchored
      ? "Raise its budget."
      : "The file has no dearer rescue. Move the coins when fees fall.";
    checks.push(failed("answered", reason, remedy, { topic: "fees now" }));
  }
  if (!needsChild(rescue)) return checks;
  const { answer: takes } = await evidence.takesPackages(rescue.network);
  const more = { topic: "packages", page: "networks" };
  const needs = "It relays only together with its child";
  const remedy = "Add a source that relays packages, such as your own node with Core 29 or later.";
  if (takes) checks.push(ok("answered", `${needs}, and a source takes such packages.`, more));
  else if (takes === false)
    checks.push(failed("answered", `${needs}, and no source takes such packages.`, remedy, more));
  else
    checks.push(
      warning(
        "answered",
        `${needs}, and no source has shown that it takes such packages.`,
        remedy,
        more,
      ),
    );
  return checks;
}

/** A file does not name its vault's coin. Only the amount can show that a wrong one was given. */
async function amountChecks(rescue: Rescue, { amount }: Summary, scope: Scope): Promise<Check[]> {
  const coins = await coinsOfVault(scope, rescue.vault_id);
  const known = coins.map(await scope.evidence.coins(rescue.network, coins));
  if (coins.length === 0 || !known.every(isUnspent)) return [];
  const [held, paid] = [
    sum(known.map(({ answer }) => BigInt(answer?.sats ?? 0))),
    BigInt(amount.max),
  ];
  if (held >= paid && held - paid <= MOST_FEES) return [];
  const { warning, failed } = checkerOf(rescue);
  const reason = `It pays ${counted(paid, "sat")}, but the vault's coin holds ${counted(held, "sat")}. They may not belong together.`;
  const remedy = "Stop watching that coin, under Vaults, and give the right one.";
  return [
    (held < paid ? failed : warning)("there", reason, remedy, { topic: "amount", page: "vaults" }),
  ];
}

function factOf(rescue: Rescue, { destinations, amount }: Summary, isUsed: boolean): Fact {
  const to = destinations.map(({ address, script }) => address ?? script).join(" and ");
  const value = isUsed ? "Used" : `Pays up to ${counted(BigInt(amount.max), "sat")} to ${to}`;
  return { about: `vault:${rescue.vault_id}`, label: "Rescue", value, page: "rescues" };
}

export async function rescueProtection(scope: Scope, secret: Secret): Promise<Findings> {
  const { store, workspaceId, now } = scope;
  const rescues = await visibleRescues(store.db, scope)
    .orderBy((eb) => eb("workspace_id", "=", workspaceId), "desc")
    .orderBy("id")
    .limit(MOST_CHECKED)
    .execute();
  const [checks, facts]: [Check[], Fact[]] = [[], []];
  for (const rescue of rescues) {
    const { warning, failed } = checkerOf(rescue);
    const summary = secret.unsealJson("rescues.summary_sealed", rescue, summaryView);
    const [job] = await jobsOf(store.db, rescue.id);
    const isUsed = job !== undefined && ENDED.includes(job.state);
    facts.push(factOf(rescue, summary, isUsed));
    if (isUsed) {
      const words = { topic: "used", headline: "A rescue is used up", label: "Used" };
      checks.push(
        warning(
          "answered",
          "The coins have moved, so it has nothing left to rescue.",
          "Disarm it.",
          words,
        ),
      );
      continue;
    }
    checks.push(...checksOf(rescue, summary, now), ...(await marketChecks(rescue, scope)));
    if (!job) checks.push(...(await amountChecks(rescue, summary, scope)));
    if (job?.danger && job.closed_at === null) {
      const more = { topic: "race", isToldElsewhere: true, page: "overview" };
      checks.push(failed("answered", job.danger, "See its alert on the Overview.", more));
    }
    await yieldIfBusy();
  }
  return {
    checks,
    facts,
    guards: rescues.length > 0 ? counted(rescues.length, "rescue") : undefined,
  };
}
