import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Millis } from "../../lib/clock.ts";

declare module "../../core/store/schema.ts" {
  interface Schema extends VaultTables {}
}

export interface VaultTables {
  /** A vault that a workspace added. It has a watch for each coin that can be spent on its own. */
  vaults: {
    watch_id: number;
    workspace_id: number;
    name: string;
    /** Set once it is no longer watched, and is kept only for the sake of its alerts. */
    deleted_at: Millis | null;
  };

  /** A watch as the Rewind app asked for it. */
  registrations: {
    watch_id: number;
    device_id: number;
    network: NetworkName;
    vault_id: string;
    vault_number: number;
    wallet_uuid: string;
    wallet_name: string;
    watchtower_id: string;
    locale: string;
    /** When the phone last acknowledged with no alert to answer, as the app does before it broadcasts. */
    acknowledged_ahead_at: Millis | null;
    /** Set when the tower's owner has put it away. It counts only while the coin is not there. */
    retired_at: Millis | null;
  };

  commitments: { network: NetworkName; txid: Hash; vault_id: string };

  /** Triggers that one address has added on one day. */
  quotas: { day: number; address_digest: Uint8Array; used: number };
}
