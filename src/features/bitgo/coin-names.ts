import type { NetworkName } from "../../lib/bitcoin/networks.ts";

/** BitGo's names for Bitcoin's networks. It has none for regtest. */
export const COIN_NETWORKS = {
  btc: "bitcoin",
  tbtc: "testnet",
  tbtc4: "testnet4",
  tbtcsig: "signet",
} as const satisfies Record<string, NetworkName>;

export type CoinName = keyof typeof COIN_NETWORKS;
export const COIN_NAMES = Object.keys(COIN_NETWORKS) as CoinName[];
