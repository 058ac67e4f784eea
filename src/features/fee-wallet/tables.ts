import type { Generated } from "kysely";
import type { Flag } from "../../core/store/columns.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Millis } from "../../lib/clock.ts";

/** The block in which a coin was created or spent. `coin` is `txid:vout`. */
export interface InBlock {
  network: NetworkName;
  coin: string;
  block_hash: Hash;
  height: number;
  /** Whether that block is on the best chain. */
  active: Flag;
}

declare module "../../core/store/schema.ts" {
  interface Schema extends FeeTables {}
}

export interface FeeTables {
  /** `ripe_at` is the height from which it can be spent, which is later for a coinbase. */
  fee_deposits: InBlock & { sats: number; ripe_at: number; generation: Generated<number> };
  fee_spends: InBlock & { txid: Hash };

  /** Which rescue or withdrawal may spend a coin. The primary key allows one holder for each. */
  fee_claims: { network: NetworkName; coin: string; holder: string; payer_id: number | null };

  /** What an account other than the owner's may still spend. */
  fee_allowances: { account_id: number; network: NetworkName; remaining: number };

  fee_withdrawals: {
    id: Generated<number>;
    network: NetworkName;
    txid: Hash;
    raw: Uint8Array;
    address: string;
    sats: number;
    fee: number;
    /** When a source last accepted it, and why the latest broadcast failed, if it did. */
    sent_at: Millis | null;
    error: string | null;
    created_at: Millis;
  };
}
