// Each armed rescue's checks, with those that need the chain, the fee wallet or its vault.

import { tipHeightOf } from "../../core/chain/tracker/status.ts";
import type { Check } from "../../core/protection/check.ts";
import { isUnspent } from "../../core/protection/coin-check.ts";
import { type Fact, type Findings, MOST_CHECKED, type Scope } from "../../core/protection/scope.ts";
import type { Secret } from "../../core/store/secret.ts";
import { sum } from "../../lib/amounts.ts";
import { yieldIfBusy } from "../../lib/batches.ts";
import { SECOND } from "../../lib/clock.ts";
import { counted } from "../../lib/text.ts";
import { knownOfVault } from "../vaults/index.ts";
import { ceilingAt, checkerOf, checksOf, NEW_FILE, needsChild } from "./checks.ts";
import { childCoinsOn } from "./funding.ts";
import { ENDED, jobsOf, type Rescue } from "./jobs.ts";
import { marketChecks } from "./market.ts";
import { type Summary, summaryView } from "./summary.ts";
import { verificationOf } from "./verification.ts";
import { visibleRescues } from "./views.ts";

/** Far more than a vault's cheapest trigger and rescue pay together. */
const MOST_FEES = 1_000_000n;

/** From here on, an nLockTime is a time and not a height. */
const FIRST_TIME = 500_000_000;

async function chainChecks(
  rescue: Rescue,
  coins: number,
  { store, evidence, now }: Scope,
): Promise<Check[]> {
  const [check, { network }, ceiling] = [
    checkerOf(rescue),
    rescue,
    ceilingAt(rescue, undefined, coins),
  ];
  if (ceiling === undefined) return [];
  const { lockTime = 0 } = verificationOf(rescue) ?? {};
  if (
    lockTime > 0 &&
    lockTime > (lockTime < FIRST_TIME ? await tipHeightOf(store.db, network) : now / SECOND)
  ) {
    const reason = `Its nLockTime is ${lockTime}, which has yet to come, so no node would take it today.`;
    return [check.failed("answered", reason, NEW_FILE, { topic: "lock time" })];
  }
  const remedy = rescue.anchored
    ? "Raise its budget, and send the fee wallet one coin to match."
    : "The file has no dearer rescue. Move the coins when fees fall.";
  return marketChecks(
    check,
    { network, ceiling, remedy, needsChild: needsChild(rescue) },
    evidence,
  );
}

/** The thief chooses the trigger, so the file has to cover every one that the vault is known to have. */
async function triggerChecks(
  rescue: Rescue,
  { triggerCount }: Summary,
  scope: Scope,
): Promise<Check[]> {
  const { triggers } = await knownOfVault(scope, rescue.vault_id);
  if (triggers <= triggerCount) return [];
  const reason = `The vault has ${triggers} triggers, and its file covers only ${triggerCount}.`;
  return [checkerOf(rescue).failed("answered", reason, NEW_FILE, { topic: "triggers" })];
}

/** A file does not name its vault's coin. Only the amount can show that a wrong one was given. */
async function amountChecks(rescue: Rescue, { amount }: Summary, scope: Scope): Promise<Check[]> {
  const { coins } = await knownOfVault(scope, rescue.vault_id);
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
  const childCoins = new Map<number, number>();
  for (const network of new Set(
    rescues.filter(({ anchored }) => anchored).map(({ network }) => network),
  ))
    for (const [id, coins] of await childCoinsOn(store.db, network)) childCoins.set(id, coins);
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
    const coins = childCoins.get(rescue.id) ?? 1;
    checks.push(
      ...checksOf(rescue, summary, now, coins),
      ...(await chainChecks(rescue, coins, scope)),
      ...(await triggerChecks(rescue, summary, scope)),
    );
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
