// A Pert vault is a group of guarded wallets. A guarded wallet without a group is a vault of its
// own name. A Pert wallet is one currency of one guarded wallet.
import type { FastifyRequest } from "fastify";
import type { Selectable } from "kysely";
import { type Caller, callerOf } from "../../core/accounts/index.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { groupBy } from "../../lib/batches.ts";
import { type AddressView, type GuardedView, MAX_GUARDED_WALLETS } from "../cosigner/index.ts";
import { type Currency, currenciesOf } from "./currencies.ts";
import { found } from "./errors.ts";
import { idOf, idOfText, withId } from "./ids.ts";
import type { PertParts } from "./parts.ts";

type VaultRow = Selectable<Schema["pert_vaults"]>;

export interface Vault {
  id: string;
  /** As stored, or as it would be. */
  row: VaultRow;
  /** The oldest first. */
  guarded: GuardedView[];
}

export interface Wallet {
  id: string;
  vault: Vault;
  guarded: GuardedView;
  currency: Currency;
}

/** What one request's caller may see, and the way to the tower's routes as that caller. */
export interface Workspace {
  id: string;
  caller: Caller;
  own: OwnApi;
  currencies: Currency[];
  /** Each of these is the oldest first. */
  guarded: GuardedView[];
  vaults: Vault[];
  wallets: Wallet[];
}

const vaultNameOf = ({ group, name }: GuardedView): string => group ?? name;

const rowsOf = (db: Db, workspaceId: number): Promise<VaultRow[]> =>
  db.selectFrom("pert_vaults").selectAll().where("workspace_id", "=", workspaceId).execute();

/** The id comes from the name, so that a group has one before anything is stored about it. */
function newRow(rows: VaultRow[], workspace_id: number, name: string, at: number): VaultRow {
  let uid = idOfText("vault", `${workspace_id} ${name.toLowerCase()}`);
  // A vault that once had this name keeps its id.
  while (rows.some((row) => row.uid === uid)) uid = idOfText("vault", uid);
  const flags = { auto_fuel: 0, is_gas_station: 0 } as const;
  return { uid, workspace_id, name, ...flags, created_at: at, updated_at: at };
}

function vaultsOf(rows: VaultRow[], workspaceId: number, guarded: GuardedView[]): Vault[] {
  const groups = groupBy(guarded, (wallet) => vaultNameOf(wallet).toLowerCase());
  const stored = new Set(rows.map(({ name }) => name.toLowerCase()));
  const unstored = [...groups].flatMap(([name, [first]]) =>
    first && !stored.has(name)
      ? newRow(rows, workspaceId, vaultNameOf(first), first.createdAt)
      : [],
  );
  return [...rows, ...unstored]
    .sort((a, b) => a.created_at - b.created_at || a.name.localeCompare(b.name))
    .map((row) => ({ id: row.uid, row, guarded: groups.get(row.name.toLowerCase()) ?? [] }));
}

export function walletsIn(vault: Vault, currencies: Currency[]): Wallet[] {
  return vault.guarded.flatMap((guarded) =>
    currencies
      .filter(({ network }) => network === guarded.network)
      .map((currency) => ({
        id: idOf(`wallet ${currency.asset}`, guarded.id),
        ...{ vault, guarded, currency },
      })),
  );
}

/** Balances take a request to the chain for each Safe, so they are read only when asked for. */
export async function workspaceOf(
  parts: PertParts,
  request: FastifyRequest,
  { balances = false } = {},
): Promise<Workspace> {
  const [caller, own] = [callerOf(request), new OwnApi(request)];
  const { workspaceId } = caller;
  const guarded = (
    await own.list<GuardedView>("guarded-wallets", "wallets", { balances })
  ).reverse();
  const vaults = vaultsOf(await rowsOf(parts.store.db, workspaceId), workspaceId, guarded);
  const currencies = await currenciesOf(parts, own);
  const wallets = vaults.flatMap((vault) => walletsIn(vault, currencies));
  return { id: idOf("workspace", workspaceId), caller, own, currencies, guarded, vaults, wallets };
}

export const vaultIn = ({ vaults }: Workspace, id: string): Vault =>
  found("vault", withId(vaults, id));

/** The receiving addresses that were handed out, the oldest first. */
export async function addressesOf(own: OwnApi, guarded: GuardedView): Promise<AddressView[]> {
  const path = `guarded-wallets/${guarded.id}/addresses`;
  return (await own.list<AddressView>(path, "addresses", { limit: 500 })).reverse();
}

/** Reads the stored vaults afresh, so under the lock it is final. `id` is the one being renamed. */
export async function requireFreeName(
  db: Db,
  { caller: { workspaceId }, guarded }: Workspace,
  name: string,
  id?: string,
): Promise<void> {
  const holder = vaultsOf(await rowsOf(db, workspaceId), workspaceId, guarded).find(
    ({ row }) => row.name.toLowerCase() === name.toLowerCase(),
  );
  if (holder && holder.id !== id)
    throw new Refusal(409, "name: another vault has it", { code: "VAULT_NAME_TAKEN" });
}

/** More than there can be guarded wallets would serve nothing. */
const MAX_VAULTS = MAX_GUARDED_WALLETS;

/** The caller holds the events lock. */
export async function insertVault(
  tx: Tx,
  { clock }: PertParts,
  workspace: Workspace,
  name: string,
  autoFuel: boolean,
): Promise<Vault> {
  const { workspaceId } = workspace.caller;
  await requireFreeName(tx.db, workspace, name);
  const rows = await rowsOf(tx.db, workspaceId);
  if (rows.length >= MAX_VAULTS)
    throw new Refusal(409, `A workspace may have ${MAX_VAULTS} vaults.`);
  const row = newRow(rows, workspaceId, name, clock.now());
  if (autoFuel) row.auto_fuel = 1;
  await tx.db.insertInto("pert_vaults").values(row).execute();
  return { id: row.uid, row, guarded: [] };
}

export async function updateVault(
  { db }: Tx,
  { clock }: PertParts,
  vault: Vault,
  changes: Partial<Pick<VaultRow, "name" | "auto_fuel" | "is_gas_station">>,
): Promise<Vault> {
  const dated = { ...changes, updated_at: clock.now() };
  const row = await db
    .insertInto("pert_vaults")
    .values({ ...vault.row, ...dated })
    .onConflict((conflict) => conflict.column("uid").doUpdateSet(dated))
    .returningAll()
    .executeTakeFirstOrThrow();
  return { ...vault, row };
}
