// Whether each vault is there, would be seen and would be heard.
import { findMatches } from "../../core/chain/index/key-index.ts";
import type { SeenTx } from "../../core/chain/sources/source.ts";
import { type Check, type Checker, checker } from "../../core/protection/check.ts";
import { coinCheck, isUnspent } from "../../core/protection/coin-check.ts";
import type { CoinAnswer, Known } from "../../core/protection/evidence.ts";
import { reachOfPhone } from "../../core/protection/hearing.ts";
import { indexCheck } from "../../core/protection/rehearsal.ts";
import {
  type Fact,
  type Findings,
  MOST_CHECKED,
  type Party,
  type Row,
  type Scope,
} from "../../core/protection/scope.ts";
import type { Store } from "../../core/store/store.ts";
import { sum } from "../../lib/amounts.ts";
import { batches, groupBy } from "../../lib/batches.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { outpointNamed } from "../../lib/bitcoin/transaction.ts";
import { counted, oneLine } from "../../lib/text.ts";
import { nameOf } from "./announcements.ts";
import {
  coinsOf,
  currentPhonesOf,
  firstTriggersOf,
  type Group,
  groupsIn,
  groupsOf,
  isSharded,
} from "./groups.ts";
import { openingCheck, unansweredCheck } from "./opening-check.ts";
import type { Remark, Responder } from "./responder.ts";
import { openAlertsOf, watchesOf } from "./views.ts";

const MOST_LISTED = 5;

const REACHES = { proven: "took its last push", unproven: "untested", failing: "not reachable" };

/** What is known of one vault. */
interface Knowledge {
  coinOf(coin: string): Known<CoinAnswer>;
  remark: Remark | undefined;
  /** Those of its registrations that a rescue needs. */
  armedIds: number[];
}

const subjectOf = (name: string): string =>
  /^vault\b/i.test(name) ? `“${oneLine(name)}”` : `Vault “${oneLine(name)}”`;

function checkerOf([{ id, name, workspaceId }]: Group): Checker {
  return checker({ subject: subjectOf(name), about: `vault:${id}`, workspaceId, page: "vaults" });
}

function thereChecks(group: Group, { coinOf, remark, armedIds }: Knowledge, now: number): Check[] {
  const check = checkerOf(group);
  const isPhones = group[0].workspaceId === null;
  const tidy = isPhones
    ? "Put it away, under Vaults."
    : armedIds.length > 0
      ? "Disarm it."
      : "Stop watching it.";
  const alerts = group.flatMap(({ alert }) => alert ?? []);
  const opening = openingCheck(check, { alerts, remark, tidy, now });
  if (opening) return [opening];
  const coins = coinsOf(group);
  if (coins.length === 0) {
    const reason = "Belfry knows only its triggers, so it cannot check that its coin exists.";
    return [
      check.warning(
        "there",
        reason,
        "Give its coin under Vaults, or connect the Rewind app that made it.",
      ),
    ];
  }
  const missing = isPhones
    ? `Look at the vault in the Rewind app. If it was never made: ${tidy}`
    : "Check the txid, the output's number and the network, and add the vault again.";
  const remedy = { missing, spent: `If that was not you, act now. Otherwise: ${tidy}` };
  return coins.map((coin) => coinCheck(check, coin, coinOf(coin), { now, remedy }));
}

async function checksOf(group: Group, known: Knowledge, { hearing, now }: Scope): Promise<Check[]> {
  const check = checkerOf(group);
  const limits = [...new Set(group.flatMap((member) => member.limits))];
  const phones = currentPhonesOf(group);
  const there = isSharded(group) ? [] : thereChecks(group, known, now);
  // Its coins have gone, so no further alert matters.
  if (["rescued", "lost"].includes(known.remark?.state ?? "")) return there;
  return [
    ...there,
    ...limits.map((topic) =>
      check.warning("seen", topic, "Add a source of another kind.", { topic, page: "networks" }),
    ),
    await hearing.check(check, {
      workspaceId: group[0].workspaceId,
      type: "vault.triggered",
      phones,
    }),
  ];
}

function factsOf(group: Group, { coinOf, armedIds }: Knowledge, now: number): Fact[] {
  const coins = coinsOf(group);
  const amounts = coins.map(coinOf).map((known) => isUnspent(known) && known.answer?.sats);
  const isSpent = group.some(({ alert }) => alert && alert.spend !== "dropped");
  const held = sum(amounts.map((sats) => BigInt(sats || 0)));
  const triggers = Math.max(...group.map(({ triggerCount }) => triggerCount));
  const phones = group.flatMap(({ name, phone }) =>
    phone ? `${oneLine(name)} (${REACHES[reachOfPhone(phone, now)]})` : [],
  );
  const some = (all: string[]): string[] =>
    all.length > MOST_LISTED
      ? [...all.slice(0, MOST_LISTED), `and ${all.length - MOST_LISTED} more`]
      : all;
  const own: (Omit<Fact, "about"> | false)[] = [
    coins.length > 0 && {
      label: coins.length > 1 ? "Coins" : "Coin",
      value: some(coins).join("\n"),
      isCode: true,
    },
    coins.length === 0 && !isSharded(group) && { label: "Coin", value: "Not known" },
    held > 0n && !isSpent && { label: "Amount", value: counted(held, "sat") },
    triggers > 0 && { label: "Triggers", value: triggers.toLocaleString("en") },
    { label: "Phones", value: some(phones).join("\n") || "None" },
    armedIds.length === 0 && { label: "Rescue", value: "None is armed", page: "rescues" },
  ];
  return own.flatMap((fact) => (fact ? { ...fact, about: `vault:${group[0].id}` } : []));
}

/** A phone cannot take a registration back, so the owner may put away one that guards nothing. */
function isEmptyPhoneVault(group: Group, { coinOf }: Knowledge): boolean {
  if (group[0].workspaceId !== null || group.some(({ alert }) => alert?.open)) return false;
  if (group.some(({ alert }) => alert?.spend === "confirmed")) return true;
  const states = coinsOf(group).map((coin) => coinOf(coin).answer?.state ?? "");
  return (
    states.length > 0 && states.every((state) => ["spent", "missing", "absent"].includes(state))
  );
}

function rowOf(group: Group, known: Knowledge, party: Party): Row {
  const [{ id, name, network, workspaceId }] = group;
  const removable = group.filter(
    (one) => one.workspaceId === party.workspaceId && !known.armedIds.includes(one.id),
  );
  const card = {
    ...{ id, name, network, workspaceId },
    vaultIds: group.map((member) => member.id),
    removableIds: removable.map((member) => member.id),
    isBeingOpened: group.some(({ alert }) => alert?.open || alert?.spend === "unconfirmed"),
    lacksCoin: coinsOf(group).length === 0 && !isSharded(group),
    mayBePutAway: isEmptyPhoneVault(group, known),
  };
  return {
    keys: card.vaultIds.map((one) => `vault:${one}`),
    networks: [network],
    label: "Protected",
    card,
  };
}

/** The unanswered alerts of vaults that are no longer watched, or are beyond those checked. */
async function strayAlerts(scope: Scope, groups: Group[]): Promise<Check[]> {
  const checked = new Set(groups.flat().map(({ id }) => id));
  const open = await openAlertsOf(scope.store.db, scope)
    .orderBy("alerts.id", "desc")
    .limit(MOST_CHECKED)
    .execute();
  const stray = open.filter(({ vault_id, watch_id }) => !checked.has(vault_id ?? watch_id));
  return stray.slice(0, MOST_LISTED).map((alert) => {
    const thing = {
      subject: subjectOf(nameOf(alert)),
      about: `vault:${alert.vault_id ?? alert.watch_id}`,
    };
    const { failed } = checker({ ...thing, workspaceId: alert.workspace_id, page: null });
    return unansweredCheck(failed);
  });
}

export async function vaultProtection(scope: Scope, responder: Responder): Promise<Findings> {
  const { store, evidence, now, workspaceId } = scope;
  const { groups, isWhole } = await groupsIn(scope);
  const alertIds = groups.flat().flatMap(({ alert }) => alert?.id ?? []);
  const remarks = await responder.remarks(store.db, alertIds);
  const armed = await responder.armedAmong(
    store.db,
    groups.flat().map(({ id }) => id),
  );
  const [checks, rows, facts]: [Check[], Row[], Fact[]] = [
    await strayAlerts(scope, groups),
    [],
    [],
  ];
  for (const [network, some] of groupBy(groups, ([{ network }]) => network)) {
    const coinOf = await evidence.coins(network, some.flatMap(coinsOf));
    for (const group of some) {
      const known = {
        coinOf,
        remark: group.map(({ alert }) => remarks.get(alert?.id ?? 0)).find(Boolean),
        armedIds: group.map(({ id }) => id).filter((id) => armed.includes(id)),
      };
      if (group.every(({ phone }) => phone?.retired_at) && isEmptyPhoneVault(group, known))
        continue;
      checks.push(...(await checksOf(group, known, scope)));
      rows.push(rowOf(group, known, scope));
      facts.push(...factsOf(group, known, now));
    }
  }
  if (!isWhole) {
    const { warning } = checker({
      subject: "The other vaults",
      about: "vaults",
      workspaceId,
      page: "vaults",
    });
    const reason = `Only the first ${groups.flat().length} registrations are checked. The rest are watched all the same.`;
    checks.push(
      warning("there", reason, "Give them to other accounts, each of which has its own checks."),
    );
  }
  return {
    checks,
    rows,
    facts,
    guards: rows.length > 0 ? counted(rows.length, "vault") : undefined,
  };
}

/** Looks a made-up spend of each vault up in the index, as a real one would be, and stores nothing. */
export async function rehearseSpends(store: Store, party: Party): Promise<Check[]> {
  const members = (await groupsOf(store, party)).groups.filter((group) => !isSharded(group)).flat();
  if (members.length === 0) return [];
  const triggers = await firstTriggersOf(
    store.db,
    members.map(({ id }) => id),
  );
  const startedAt = performance.now();
  const missed = new Set<(typeof members)[number]>();
  for (const [network, all] of groupBy(members, (member) => member.network as NetworkName)) {
    for await (const some of batches(all, 20)) {
      const spends = some.flatMap((member) => {
        const byCoin = member.outpoints.map(
          (coin): SeenTx => ({ txid: "0".repeat(64), spends: [outpointNamed(coin)] }),
        );
        const txid = triggers.get(member.id);
        return [...byCoin, ...(txid ? [{ txid }] : [])].map((spend) => ({ member, spend }));
      });
      const vaultOf = await watchesOf(
        store.db,
        some.map(({ id }) => id),
      );
      const matches = await findMatches(
        store,
        network,
        spends.map(({ spend }) => spend),
      );
      const found = groupBy(matches, ({ transaction }) => transaction);
      for (const { member, spend } of spends)
        if (!found.get(spend)?.some(({ watchId }) => vaultOf.get(watchId) === member.id))
          missed.add(member);
    }
  }
  return [
    indexCheck(
      "vault",
      [...missed].map(({ name }) => name),
      startedAt,
    ),
  ];
}
