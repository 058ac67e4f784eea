// Pert has one gas station, which is a vault. Belfry has one for each EVM chain, with a key of its own.
import { hasScope } from "../../core/accounts/index.ts";
import type { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { GuardedView } from "../cosigner/index.ts";
import type { StationView } from "../gas/index.ts";
import type { PertParts } from "./parts.ts";
import type { Vault, Workspace } from "./vaults.ts";

export async function stationsOf({ evmClients }: PertParts, own: OwnApi): Promise<StationView[]> {
  // A tower without an EVM chain has no such route.
  if (evmClients.length === 0) return [];
  return (await own.get<{ stations: StationView[] }>("gas-stations")).stations;
}

export async function stationsIfAllowed(
  parts: PertParts,
  { caller, own }: Workspace,
): Promise<StationView[] | undefined> {
  return hasScope(caller, "gas:read") ? stationsOf(parts, own) : undefined;
}

const safesIn = (wallets: GuardedView[]): GuardedView[] =>
  wallets.filter(({ kind }) => kind === "safe");

/** The stations have the last word, since auto-fuel can be changed through Belfry's API too. */
export function isFuelled({ row, guarded }: Vault, stations: StationView[]): boolean {
  const safes = safesIn(guarded);
  if (safes.length === 0) return row.auto_fuel === 1;
  return safes.every(({ network, walletId }) =>
    stations.some((station) => station.network === network && station.autoFuel.includes(walletId)),
  );
}

/** For routes that turn auto-fuel on among other things. They ask first, so as not to stop halfway. */
export function requireGasScopes({ caller }: Workspace): void {
  const missing = (["gas:read", "gas:write"] as const).find((scope) => !hasScope(caller, scope));
  if (!missing) return;
  const message = `This key lacks the scope ${missing}, which auto-fuel needs.`;
  throw new Refusal(403, message, { code: "SCOPE_MISSING" });
}

export async function setAutoFuel(
  parts: PertParts,
  own: OwnApi,
  wallets: GuardedView[],
  enabled: boolean,
): Promise<void> {
  for (const { id, network, autoFuel } of await stationsOf(parts, own)) {
    for (const { walletId: address } of safesIn(wallets).filter((one) => one.network === network)) {
      if (autoFuel.includes(address) !== enabled)
        await own.put(`gas-stations/${id}/auto-fuel`, { address, enabled });
    }
  }
}
