// One vault may be registered by several phones, by its rescue file and by hand. A person thinks of it
// as one thing, so it is checked and shown as one.
import { sql } from "kysely";
import { watchesListing } from "../../core/chain/index/key-index.ts";
import type { Phone } from "../../core/protection/hearing.ts";
import { MOST_CHECKED, type Party, type Scope } from "../../core/protection/scope.ts";
import { asBuffer, type Db, type Store } from "../../core/store/store.ts";
import { batches, groupBy, inBatches } from "../../lib/batches.ts";
import { type VaultRow, type VaultView, viewVaults, visibleVaults } from "./views.ts";

const MOST_COINS = 2000;

export interface Registration extends Phone {
  deviceId: number;
  retired_at: number | null;
}

export type Member = VaultView & { phone: Registration | undefined };

/** The registrations of the same coins. Those of a workspace come before the phones'. */
export type Group = [Member, ...Member[]];

/** The party's own first, then the phones', and the oldest first, so that no stranger crowds them out. */
async function rowsOf(db: Db, party: Party): Promise<VaultRow[]> {
  const own = visibleVaults(db, { visibility: party.workspaceId });
  const rows = await own
    .orderBy("vaults.watch_id")
    .limit(MOST_CHECKED + 1)
    .execute();
  if (party.visibility !== "all") return rows;
  const others = await visibleVaults(db, party)
    .where(
      ({ fn, val }) =>
        sql<boolean>`${fn.coalesce("workspace_id", val(-1))} <> ${party.workspaceId}`,
    )
    .orderBy("id")
    .limit(MOST_CHECKED + 1)
    .execute();
  const rank = ({ workspace_id }: VaultRow): number => Number(workspace_id !== null);
  return [...rows, ...others.sort((a, b) => rank(a) - rank(b))];
}

async function phonesOf(db: Db, watchIds: number[]): Promise<Map<number, Registration>> {
  const rows = await inBatches(watchIds, (ids) =>
    db
      .selectFrom("registrations")
      .innerJoin("devices", "devices.id", "device_id")
      .select([
        "watch_id",
        "device_id as deviceId",
        "retired_at",
        "dead",
        "pushed_at",
        "push_error",
      ])
      .where("watch_id", "in", ids)
      .execute(),
  );
  return new Map(rows.map((row) => [row.watch_id, row]));
}

/** The first trigger of each of these vaults that lists any. */
export async function firstTriggersOf(db: Db, vaultIds: number[]): Promise<Map<number, string>> {
  const rows = await inBatches(vaultIds, (ids) =>
    db
      .selectFrom("key_sets")
      .select(["watch_id", sql<Uint8Array>`substr(txids, 1, 32)`.as("first")])
      .where("watch_id", "in", ids)
      .execute(),
  );
  return new Map(
    rows.flatMap(({ watch_id, first }) =>
      first?.length ? [[watch_id, asBuffer(first).toString("hex")]] : [],
    ),
  );
}

/** `isWhole` is unset if the party has more vaults than are checked. */
export async function groupsOf(
  store: Store,
  party: Party,
): Promise<{ groups: Group[]; isWhole: boolean }> {
  const { db } = store;
  const rows = await rowsOf(db, party);
  const views: VaultView[] = [];
  let coins = 0;
  for await (const some of batches(rows.slice(0, MOST_CHECKED), 50)) {
    if (coins > MOST_COINS) break;
    for (const view of await viewVaults(db, party, some)) {
      views.push(view);
      coins += view.outpoints.length;
    }
  }
  const phones = await phonesOf(
    db,
    views.map(({ id }) => id),
  );
  const members = new Map(views.map((view) => [view.id, { ...view, phone: phones.get(view.id) }]));

  // Phones' vaults are the owner's to look after. Another workspace's never join them.
  const placeOf = ({ workspaceId, network }: Member): string =>
    `${workspaceId ?? party.workspaceId} ${network}`;
  const bare = views.filter(({ outpoints }) => outpoints.length === 0).map(({ id }) => id);
  const triggers = await firstTriggersOf(db, bare);
  const listers = await watchesListing(db, [...triggers.values()]);
  function keyOf(member: Member): string {
    const kin = listers(triggers.get(member.id))
      .flatMap((id) => members.get(id) ?? [])
      .filter((other) => placeOf(other) === placeOf(member))
      .sort(
        (a, b) => Number(a.workspaceId === null) - Number(b.workspaceId === null) || a.id - b.id,
      );
    const { outpoints, id } = kin.find((one) => one.outpoints.length > 0) ?? kin[0] ?? member;
    return `${placeOf(member)} ${outpoints.toSorted().join() || id}`;
  }
  const groups = [...groupBy(members.values(), keyOf).values()] as Group[];
  return { groups, isWhole: views.length === rows.length };
}

export const coinsOf = (group: Group): string[] => [
  ...new Set(group.flatMap(({ outpoints }) => outpoints)),
];

/** A sharded vault's registration has no keys of its own. Its feature says how it stands. */
export const isSharded = ([{ outpoints, triggerCount }]: Group): boolean =>
  outpoints.length + triggerCount === 0;

/** The phones that have registered any of a party's vaults. */
export async function devicesOf(store: Store, party: Party): Promise<number[]> {
  const phones = (await groupsOf(store, party)).groups.flatMap(currentPhonesOf);
  return [...new Set(phones.map(({ deviceId }) => deviceId))];
}

/** A phone that Expo calls gone has been replaced, if another has registered the same vault. */
export function currentPhonesOf(group: Group): Registration[] {
  const all = group.flatMap(({ phone }) => phone ?? []);
  return all.every(({ dead }) => dead) ? all : all.filter(({ dead }) => !dead);
}

const checked = new WeakMap<Scope, ReturnType<typeof groupsOf>>();

/** The groups of one round of checks, read once however many features ask. */
export function groupsIn(scope: Scope): ReturnType<typeof groupsOf> {
  const groups = checked.get(scope) ?? groupsOf(scope.store, scope);
  checked.set(scope, groups);
  return groups;
}

/** A vault's coins and its number of triggers, by whichever of its registrations knows the most. */
export async function knownOfVault(
  scope: Scope,
  vaultId: number,
): Promise<{ coins: string[]; triggers: number }> {
  const group = (await groupsIn(scope)).groups.find((members) =>
    members.some(({ id }) => id === vaultId),
  );
  if (!group) return { coins: [], triggers: 0 };
  return {
    coins: coinsOf(group),
    triggers: Math.max(...group.map(({ triggerCount }) => triggerCount)),
  };
}
