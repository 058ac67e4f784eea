// Whether each sharded vault's coins are there, and would be pushed to cold.
import { type Check, type Checker, checker } from "../../core/protection/check.ts";
import { coinCheck } from "../../core/protection/coin-check.ts";
import { rehearseWatches } from "../../core/protection/rehearsal.ts";
import {
  type Fact,
  type Findings,
  MOST_CHECKED,
  type Party,
  type Scope,
} from "../../core/protection/scope.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Store } from "../../core/store/store.ts";
import { yieldIfBusy } from "../../lib/batches.ts";
import { RELAY_RATE, rateOf } from "../../lib/bitcoin/fees.ts";
import { parseWhole } from "../../lib/bitcoin/transaction.ts";
import type { Position } from "../../lib/planner/index.ts";
import { counted, oneLine } from "../../lib/text.ts";
import { ceilingOf, marketChecks } from "../rescue/index.ts";
import { openAlertsOf } from "../vaults/index.ts";
import { lossOf, type TreePosition, treePositionOf } from "./position.ts";
import { planner, type TreeRow } from "./trees.ts";
import { visibleTrees } from "./views.ts";

/** Finding where a tree's coins are takes far longer than any other check. */
const MOST_TREES = 20;

/** Coins that one transaction made exist together, so a few stand for all. */
const MOST_COINS = 3;

const REMEDY = {
  missing: "Broadcast its funding transaction, with: belfry vault broadcast funding",
  spent: "Look at it with: belfry vault info",
};

const sats = (amount: bigint): string => counted(amount, "sat");

function treeChecker({ name, vault_id, workspace_id: workspaceId }: TreeRow): Checker {
  const subject = `Sharded vault “${oneLine(name)}”`;
  return checker({ subject, about: `vault:${vault_id}`, workspaceId, page: "trees" });
}

/** Undefined while nothing has happened that the owner did not announce. */
async function alarmCheck(
  { warning, failed }: Checker,
  { state, vault_id }: TreeRow,
  position: Position,
  scope: Scope,
): Promise<Check | undefined> {
  const told = { isToldElsewhere: true };
  const { cold, vault, shard } = (await planner()).balancesOf(position);
  const lost = lossOf(position);
  if (lost > 0n) {
    const left =
      vault + shard > 0n ? ` Belfry is pushing the other ${sats(vault + shard)} to cold.` : "";
    const reason = `${sats(lost)} were lost to spends that nobody announced, and ${sats(cold)} were saved.${left}`;
    const words = {
      headline: "Coins of a sharded vault were taken",
      label: "Coins taken",
      isLoss: true,
    };
    const remedy = "Whoever took them has its store and its hot key. Once it is empty, disarm it.";
    return failed("quiet", reason, remedy, { ...told, ...words });
  }
  if (state === "pushing") {
    const words = { headline: "A sharded vault is being pushed to cold", label: "Pushing to cold" };
    const reason = "Belfry is sending all that is left of it to your cold wallet.";
    return failed("quiet", reason, "Keep the fee wallet funded until that has confirmed.", {
      ...told,
      ...words,
    });
  }
  if (state !== "armed") {
    const words = {
      headline: "What was left of a sharded vault is cold",
      label: "Nothing left to push",
    };
    const reason = `${sats(cold)} were saved, and none lost. Whoever set the tower off may have its store and its hot key.`;
    return warning("quiet", reason, "Disarm it.", { ...told, ...words });
  }
  const open = openAlertsOf(scope.store.db, scope).where("watches.vault_id", "=", vault_id);
  if (!(await open.executeTakeFirst())) return undefined;
  const reason =
    "Coins of it went to cold, and nobody announced that. Whoever sent them has its store.";
  const words = { headline: "A sharded vault has been touched", label: "Touched" };
  return failed("quiet", reason, "If it was not you, push the rest to cold.", {
    ...told,
    ...words,
  });
}

/** One shard's push stands for all: the budget is for each shard, and a sweep of several is no worse off. */
async function pushChecks(
  check: Checker,
  { network, budget }: TreeRow,
  { tree, position }: TreePosition,
  scope: Scope,
): Promise<Check[]> {
  const { nextSteps } = await planner();
  const { raw, fee = 0n } =
    nextSteps(tree, position).find(({ step }) => step.kind === "cold")?.step ?? {};
  if (!raw) return [];
  const push = { fee, vsize: parseWhole(raw).vsize };
  const remedy =
    "Raise its budget with PATCH /api/trees/:id, and send the fee wallet one coin to match.";
  const contender = {
    network,
    ceiling: ceilingOf(push, BigInt(budget)),
    remedy,
    needsChild: rateOf(push) < RELAY_RATE,
  };
  return marketChecks(check, contender, scope.evidence);
}

async function checksOf(tree: TreeRow, located: TreePosition, scope: Scope): Promise<Check[]> {
  const { network, shortfall } = tree;
  const { position } = located;
  const check = treeChecker(tree);
  const alarm = await alarmCheck(check, tree, position, scope);
  if (alarm) return [alarm];
  const held = (await planner())
    .unspentIn(position)
    .filter(({ coin }) => coin.kind === "vault" || coin.kind === "shard");
  if (held.length === 0) {
    const words = { headline: "A sharded vault is used up", label: "Used up" };
    return [check.failed("there", "It is used up: all its coins have left.", "Disarm it.", words)];
  }
  const coins = held.slice(0, MOST_COINS).map(({ coin }) => coin.outpoint);
  const coinOf = await scope.evidence.coins(network, coins);
  const ripe = held.filter(({ coin, depth = 0 }) => coin.kind === "shard" && depth >= coin.delay);
  const funding = { topic: "funding", page: "fee-wallet", isToldElsewhere: true };
  const remedy = `The tower's owner can send the fee wallet a coin of a little over ${counted(tree.budget, "sat")}, or set an allowance.`;
  const checks = [
    ...coins.map((coin) =>
      coinCheck(check, coin, coinOf(coin), { now: scope.now, remedy: REMEDY }),
    ),
    ...(await pushChecks(check, tree, located, scope)),
    shortfall
      ? check.warning("answered", shortfall, remedy, funding)
      : check.ok(
          "answered",
          "Its pushes to cold are signed, and the fee wallet covers their budget.",
          funding,
        ),
  ];
  if (ripe.length < 2) return checks;
  const reason = `${ripe.length} shards are ripe, and a thief with the hot key could take them all at once.`;
  return [
    ...checks,
    check.warning("answered", reason, "Spend them, or push them to cold.", { topic: "ripe" }),
  ];
}

async function factsOf({ vault_id, coin, state }: TreeRow, position: Position): Promise<Fact[]> {
  const { vault, shard } = (await planner()).balancesOf(position);
  const about = `vault:${vault_id}`;
  const value = state === "armed" ? "A push of every shard to cold" : "Used";
  return [
    { about, label: "Coin", value: coin, isCode: true },
    { about, label: "Amount", value: `${sats(vault + shard)} left in it` },
    { about, label: "Rescue", value, page: "trees" },
  ];
}

export async function treeProtection(scope: Scope, secret: Secret): Promise<Findings> {
  const { db } = scope.store;
  const trees = await visibleTrees(db, scope)
    .orderBy((eb) => eb("workspace_id", "=", scope.workspaceId), "desc")
    .orderBy((eb) => eb("state", "=", "pushing"), "desc")
    .orderBy("id")
    .limit(MOST_CHECKED)
    .execute();
  const [checks, facts]: [Check[], Fact[]] = [[], []];
  for (const tree of trees.slice(0, MOST_TREES)) {
    const located = await treePositionOf(db, secret, tree);
    checks.push(...(await checksOf(tree, located, scope)));
    facts.push(...(await factsOf(tree, located.position)));
    await yieldIfBusy();
  }
  for (const tree of trees.slice(MOST_TREES)) {
    const { warning, failed } = treeChecker(tree);
    const reason = `It is guarded, but only ${MOST_TREES} sharded vaults are checked.`;
    checks.push(
      tree.state === "pushing"
        ? failed("quiet", "It is being pushed to cold.", "Look at it.", { isToldElsewhere: true })
        : warning("there", reason, "Look at it with: belfry vault info"),
    );
  }
  return { checks, facts };
}

export async function rehearseTrees(store: Store, party: Party): Promise<Check[]> {
  const armed = visibleTrees(store.db, party).where("state", "=", "armed").orderBy("id");
  return rehearseWatches(store, "sharded vault", await armed.limit(MOST_CHECKED).execute());
}
