import type { AccountParts } from "../../core/accounts/index.ts";
import type { EvmClient } from "../../core/chain/evm-client.ts";
import type { Tx } from "../../core/store/store.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";

export interface WalletParts extends AccountParts {
  networks: NetworkName[];
  /** One for each EVM chain. */
  evmClients: EvmClient[];
  openSignup?: boolean | undefined;
  /** Runs in the database transaction that deletes a wallet. */
  walletDeleted(tx: Tx, workspaceId: number, handle: string): Promise<void>;
}

export const FEATURE = "wallets";

export const tags = ["Wallets"];
export const READ = { role: "viewer", scope: "wallets:read" } as const;
export const ACT = { role: "spender", scope: "wallets:write" } as const;
export const ADMIN = { role: "admin", scope: "wallets:write" } as const;
