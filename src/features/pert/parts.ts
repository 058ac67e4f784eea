import type { AccountParts } from "../../core/accounts/index.ts";
import type { EvmClient } from "../../core/chain/evm-client.ts";

export interface PertParts extends AccountParts {
  evmClients: EvmClient[];
  signal: AbortSignal;
}

// The same as Belfry's own routes ask for. Each of those checks again when it is called.
export const ANY_CALLER = { role: "viewer", scope: "any" } as const;
export const READ = { role: "viewer", scope: "cosigner:read" } as const;
export const ADMIN = { role: "admin", scope: "cosigner:write" } as const;
export const SPEND = { role: "spender", scope: "spends:write" } as const;
