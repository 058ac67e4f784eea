import type { Generated } from "kysely";
import type { Millis } from "../../lib/clock.ts";

declare module "../../core/store/schema.ts" {
  interface Schema extends BitgoTables {}
}

export interface BitgoTables {
  /** The keys that the SDK has uploaded, and those that Belfry has made for it. */
  bitgo_keys: {
    id: Generated<number>;
    workspace_id: number;
    network: string;
    source: "user" | "backup" | "bitgo" | "cold";
    /** With mainnet's version bytes on every network, as the SDK writes it. */
    xpub: string;
    /** What the SDK derives this key from its parent with. It is no secret. */
    derivation_seed: string | null;
    /** A user's key, encrypted by their passphrase. Only under `--bitgo-keep-user-keys`. */
    private_sealed: Uint8Array | null;
    created_at: Millis;
  };
  /** For a wallet that was made from such keys. The signatures are the user key's, of the other xpubs. */
  bitgo_wallets: {
    guarded_id: number;
    user_key_id: number;
    backup_key_id: number;
    bitgo_key_id: number;
    type: "hot" | "cold";
    backup_signature: string | null;
    bitgo_signature: string | null;
  };
  /** A spend that was handed in here. The row is written before the signature is. */
  bitgo_sends: { spend_id: number; guarded_id: number; sequence_id: string | null };
}
