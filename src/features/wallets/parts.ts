import type { AccountParts } from "../../core/accounts/index.ts";
import type { EvmClient } from "../../core/chain/evm-client.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";

export interface WalletParts extends AccountParts {
  networks: NetworkName[];
  /** One for each EVM chain. */
  evmClients: EvmClient[];
  openSignup?: boolean | undefined;
}

export const tags = ["Wallets"];
export const READ = { role: "viewer", scope: "wallets:read" } as const;
export const ACT = { role: "spender", scope: "wallets:write" } as const;
export const ADMIN = { role: "admin", scope: "wallets:write" } as const;
