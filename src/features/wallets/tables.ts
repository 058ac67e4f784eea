import type { Generated } from "kysely";
import type { Flag } from "../../core/store/columns.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { LabelType } from "../../lib/bitcoin/exports/labels.ts";
import type { Millis } from "../../lib/clock.ts";

declare module "../../core/store/schema.ts" {
  interface Schema extends WalletTables {}
}

export interface WalletTables {
  wallets: {
    id: Generated<number>;
    workspace_id: number;
    /** A plain address, or `wal_` and a keyed digest of its descriptors. */
    handle: string;
    /** Empty for an EVM address, which is watched on every EVM chain. */
    network: string;
    label: string | null;
    cold: Flag;
    /**
     * Set for a wallet of the co-signer. It alerts like a cold one, except on spends that Belfry
     * co-signed.
     */
    guarded: Flag;
    /** A JSON object of those that are not the defaults. */
    thresholds: string;
    /** What was given, and its descriptors, as JSON. Null for a plain address. */
    keys_sealed: Uint8Array | null;
    /** The version of the reader that made descriptors of what was given. */
    reader: number;
    /** The handle that today's reader gives it, where that is another. */
    alias: string | null;
    /** Why today's reader refuses what was given. */
    misread: string | null;
    gap_limit: number | null;
    /** Counts the reasons to derive more addresses, until that has been done. */
    outgrown: number;
    /** The last block from before the watch began, if that is known. */
    from_height: number | null;
    /** The worst that a source could tell of any of its scripts' past. */
    history: "full" | "partial" | "coins" | "none";
    created_at: Millis;
    /** Set once it is no longer watched, and is kept only for the alerts of its cold spends. */
    deleted_at: Millis | null;
  };

  /** What one transaction did to one wallet. */
  wallet_transactions: {
    id: Generated<number>;
    wallet_id: number;
    network: string;
    hash: string;
    state: "pending" | "confirmed" | "replaced" | "dropped" | "reorged";
    /** Set while it is confirmed. On an EVM chain they also name its last block off the best chain. */
    block_hash: string | null;
    height: number | null;
    /** Its block's timestamp, or when it was first seen. */
    at: Millis;
    /** Unset for what happened before the watch began, which raises no event or alert. */
    news: Flag;
    /** Set when the wallet's own keys signed it. */
    signed: Flag;
    /** A JSON object. */
    facts: string;
    replaced_by: Hash | null;
  };

  /** Blocks off the best chain that hold such a transaction. `facts` is set where they depend on it. */
  wallet_sightings: {
    network: string;
    block_hash: string;
    wallet_id: number;
    hash: string;
    height: number;
    at: Millis;
    facts: string | null;
  };

  wallet_alerts: {
    id: Generated<number>;
    wallet_id: number;
    network: string;
    hash: string;
    type:
      | "failed_tx"
      | "large_transfer"
      | "high_velocity"
      | "unlimited_approval"
      | "address_poisoning"
      | "cold_spend";
    severity: "low" | "medium" | "high" | "critical";
    /** A JSON object. */
    details: string;
    detected_at: Millis;
    withdrawn_at: Millis | null;
    /** For `cold_spend`, which reminds until it is answered. */
    acknowledged_at: Millis | null;
  };

  /** A Bitcoin wallet's addresses. `branch` counts its descriptors. */
  wallet_scripts: {
    wallet_id: number;
    branch: number;
    position: number;
    network: string;
    script: Uint8Array;
    fingerprint: number;
    /** Its place in the queue of those whose past is yet to be asked for. */
    due: number | null;
  };

  /** BIP 329's. An empty label is one that was removed. */
  wallet_labels: {
    wallet_id: number;
    type: LabelType;
    ref: string;
    label: string | null;
    spendable: Flag | null;
  };

  /** Every output that ever paid one of them. Its transaction's state says whether it exists. */
  wallet_coins: {
    wallet_id: number;
    txid: Hash;
    /** `txid:vout`. */
    coin: string;
    fingerprint: number;
    sats: number;
    branch: number;
    position: number;
  };

  /** Every input of a wallet's transactions. Others' coins show when a payment is replaced. */
  wallet_inputs: { wallet_id: number; txid: Hash; coin: string; fingerprint: number };

  /**
   * What Belfry has co-signed, by txid or by the Safe's hash. `tokens` is its `Cover`, as JSON.
   */
  wallet_vouchers: { wallet_id: number; digest: string; tokens: string | null };
  /** Each transaction of a guarded wallet, as screening sees it. */
  deposits: {
    id: Generated<number>;
    wallet_id: number;
    network: string;
    hash: string;
    state: "unscreened" | "clear" | "held" | "released";
    reason: string | null;
    /** A Bitcoin transaction without witnesses. Signers need it, and a node may prune it. */
    body: Uint8Array | null;
    created_at: Millis;
  };
  /** Those whom an EVM wallet has dealt with, by its id and their last digits. */
  wallet_peers: { fingerprint: number; address: string };
}
