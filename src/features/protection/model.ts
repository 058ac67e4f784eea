// The one model of protection. Each feature contributes its checks, and everything else shows them.
import { findOwner } from "../../core/accounts/index.ts";
import type { Feature } from "../../core/feature.ts";
import type { Log } from "../../core/log.ts";
import { byGravity, type Check, checker } from "../../core/protection/check.ts";
import { Evidence } from "../../core/protection/evidence.ts";
import { Hearing } from "../../core/protection/hearing.ts";
import type { Fact, Findings, Party, Row, Scope } from "../../core/protection/scope.ts";
import { type Badge, badgeOf, type Verdict, verdictOf } from "../../core/protection/verdict.ts";
import { groupBy } from "../../lib/batches.ts";
import type { Millis } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import { assess, type HealthParts } from "../health/index.ts";
import { networkChecks, towerChecks } from "./sight.ts";

export interface ModelParts extends HealthParts {
  log: Log;
  /** Every feature, once all have been opened. */
  features: Feature[];
}

export interface CheckedRow extends Row {
  badge: Badge;
  /** All that bear on it, the gravest first. */
  checks: Check[];
  facts: Fact[];
}

export interface Protection {
  verdict: Verdict;
  /** The gravest first. */
  checks: Check[];
  rows: CheckedRow[];
}

/** A feature that cannot make its checks is a failed check itself, and hides nobody else's. */
async function findingsOf(
  { name, protection }: Feature,
  scope: Scope,
  log: Log,
): Promise<Findings> {
  try {
    return (await protection?.(scope)) ?? { checks: [] };
  } catch (error) {
    log.debug(`Cannot check the ${name} feature: ${reasonOf(error)}.`);
    const { failed } = checker({
      subject: `The ${name} feature`,
      about: "tower",
      workspaceId: null,
      page: null,
    });
    const remedy = "Run the tower with LOG_LEVEL=debug, which logs why.";
    const words = {
      topic: name,
      headline: "Cannot tell whether you are protected",
      label: "Unknown",
    };
    return { checks: [failed("seen", "Its checks cannot be made.", remedy, words)] };
  }
}

/**
 * The owner sees every account's vaults, but cannot mend their faults. Those are warnings to the owner,
 * so that no stranger can turn the verdict red for good, and hide a real failure behind that. An alert
 * that awaits the owner's answer stays as it is.
 */
function asSeenBy({ workspaceId }: Party, check: Check): Check {
  const isOthers = (check.workspaceId ?? workspaceId) !== workspaceId;
  if (!isOthers || check.state === "ok" || check.awaitsAnswer) return check;
  return {
    ...check,
    state: "warning",
    subject: `${check.subject}, in workspace ${check.workspaceId}`,
    headline: "Another account's coins are not fully protected",
    remedy: `That workspace's admin can mend it: ${check.remedy}`,
    isOthers,
  };
}

interface Options {
  /** Only what the sources have said since then counts. */
  since?: Millis;
  /** Hides what the reader may not know. */
  shown?(checks: Check[]): Check[];
}

export async function protectionOf(
  parts: ModelParts,
  party: Party,
  { since, shown = (all) => all }: Options = {},
): Promise<Protection> {
  const { store, clock, log, features } = parts;
  const now = clock.now();
  const scope: Scope = {
    workspaceId: party.workspaceId,
    visibility: party.visibility,
    store,
    now,
    evidence: new Evidence(store, since ?? now, since),
    hearing: new Hearing(store.db, now, (await findOwner(store.db))?.workspace_id),
  };
  const all: Findings[] = [];
  for (const feature of features) all.push(await findingsOf(feature, scope, log));
  const health = await assess(parts);
  const rows = all.flatMap((one) => one.rows ?? []);
  const inUse = rows.flatMap((row) => row.networks);
  // With nothing watched, the chains that are followed say whether the tower is ready.
  const followed = health.networks.filter(({ idle }) => !idle).map(({ network }) => network);
  const checks = [
    ...towerChecks(health, party),
    ...[...new Set(inUse.length > 0 ? inUse : followed)].flatMap((name) =>
      networkChecks(health, name),
    ),
    ...all.flatMap((one) => one.checks).map((check) => asSeenBy(party, check)),
  ].sort(byGravity);

  const byKey = groupBy(checks, ({ about }) => about);
  const facts = groupBy(
    all.flatMap((one) => one.facts ?? []),
    ({ about }) => about,
  );
  const checked = rows.map((row): CheckedRow => {
    const { keys, networks, dependsOn = [] } = row;
    const above =
      networks.length > 0 ? ["tower", ...networks.map((name) => `network:${name}`)] : [];
    const own = [...keys, ...dependsOn, ...above]
      .flatMap((key) => byKey.get(key) ?? [])
      .sort(byGravity);
    return {
      ...row,
      checks: own,
      badge: badgeOf(own, row.label),
      facts: keys.flatMap((key) => facts.get(key) ?? []),
    };
  });
  const guards = all.flatMap((one) => one.guards ?? []);
  const visible = shown(checks);
  return { verdict: verdictOf(visible, guards), checks: visible, rows: checked };
}
