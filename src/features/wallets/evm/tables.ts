import type { Millis } from "../../../lib/clock.ts";

declare module "../../../core/store/schema.ts" {
  interface Schema extends EvmWalletTables {}
}

export interface EvmWalletTables {
  /** The block up to which a cold wallet's balance on one chain has been accounted for. */
  wallet_checkpoints: {
    wallet_id: number;
    network: string;
    height: number;
    /** The last block from before it was cold. */
    first_height: number;
    /** Set when a reorg has taken that block: the last height that it left. */
    rewound_to: number | null;
    /** A JSON object of amounts by `Gauge`. One that is missing has yet to be asked for. */
    readings: string;
  };

  /** The points of a wallet's plot. Only a reorg changes one. */
  wallet_balances: { wallet_id: number; network: string; height: number; at: Millis; wei: string };

  wallet_tokens: {
    wallet_id: number;
    network: string;
    token: string;
    /** `added` by a person, `used` in a call that the wallet made, or merely `seen` in a log. */
    origin: "added" | "used" | "seen";
    /** Where it was first seen. */
    height: number;
  };
}
