import type { AccountParts } from "../../core/accounts/index.ts";
import type { Channels } from "../../core/delivery/channels/index.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { CoinName } from "./coin-names.ts";
import type { Coins } from "./coins.ts";

export interface BitgoOptions {
  /** Coins that stand for another network than they do at BitGo. */
  coins?: Partial<Record<CoinName, NetworkName>> | undefined;
  /** Whether to store the user's key that the SDK uploads, encrypted by the wallet's passphrase. */
  keepUserKeys?: boolean | undefined;
}

export interface BitgoParts extends AccountParts {
  bitgo: BitgoOptions;
  coins: Coins;
  channels: Channels;
  signal: AbortSignal;
}

// The same as the co-signer's routes ask for. Each of those checks again when it is called.
export const READ = { role: "viewer", scope: "cosigner:read" } as const;
export const MANAGE = { role: "spender", scope: "cosigner:write" } as const;
export const ADMIN = { role: "admin", scope: "cosigner:write" } as const;
export const SPEND = { role: "spender", scope: "spends:write" } as const;
