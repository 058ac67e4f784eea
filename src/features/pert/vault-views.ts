import { fromUnits } from "../../lib/amounts.ts";
import type { StationView } from "../gas/index.ts";
import { viewCurrency } from "./currencies.ts";
import { dateOf } from "./fields.ts";
import { isFuelled } from "./stations.ts";
import { addressesOf, type Vault, type Wallet, type Workspace } from "./vaults.ts";

const STATUSES = { ready: "active", deploying: "pending", frozen: "frozen" } as const;

export const walletStatusOf = ({ guarded }: Wallet): string => STATUSES[guarded.state];

export const vaultStatusOf = ({ guarded }: Vault): string =>
  guarded.some(({ state }) => state === "frozen") ? "frozen" : "active";

export interface Balance {
  total: bigint;
  available: bigint;
}

/** Undefined while the chain cannot be asked. */
export function balanceOf({ guarded, currency }: Wallet): Balance | undefined {
  if (!guarded.balances) return undefined;
  // A token of which a Safe has none is not listed.
  const listed = guarded.balances.find(({ asset }) => asset.id === currency.asset);
  return { total: BigInt(listed?.total ?? 0), available: BigInt(listed?.available ?? 0) };
}

/** Pert has no pending balance, so `frozen` is all that cannot be spent now. */
export function viewBalance({ total, available }: Balance, decimals: number): object {
  const amounts = Object.entries({ total, available, frozen: total - available });
  return Object.fromEntries(
    amounts.flatMap(([name, amount]) => [
      [name, fromUnits(amount, decimals)],
      [`${name}_atomic`, String(amount)],
    ]),
  );
}

export async function viewWallets({ id, own }: Workspace, wallets: Wallet[]): Promise<object[]> {
  const views: object[] = [];
  for (const wallet of wallets) {
    const { vault, guarded, currency } = wallet;
    const [[primary], balance] = [await addressesOf(own, guarded), balanceOf(wallet)];
    views.push({
      id: wallet.id,
      vault_id: vault.id,
      workspace_id: id,
      status: walletStatusOf(wallet),
      currency: viewCurrency(currency),
      decimals: currency.decimals,
      balances: balance && viewBalance(balance, currency.decimals),
      primary_address: primary
        ? { address: primary.address, created_at: dateOf(primary.createdAt) }
        : null,
      created_at: dateOf(guarded.createdAt),
      updated_at: dateOf(guarded.createdAt),
    });
  }
  return views;
}

/** Without `stations`, which the caller may not be allowed to read, it has no `auto_fuel`. */
export function viewVault(
  workspace: Workspace,
  vault: Vault,
  stations: StationView[] | undefined,
): object {
  const { name, created_at, updated_at } = vault.row;
  return {
    id: vault.id,
    workspace_id: workspace.id,
    name,
    status: vaultStatusOf(vault),
    auto_fuel: stations && isFuelled(vault, stations),
    created_at: dateOf(created_at),
    updated_at: dateOf(updated_at),
  };
}
