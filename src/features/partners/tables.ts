import type { Generated } from "kysely";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Millis } from "../../lib/clock.ts";

declare module "../../core/store/schema.ts" {
  interface Schema extends PartnerTables {}
}

export interface PartnerTables {
  /** Another tower. Each of the two may leave copies with the other. */
  partners: {
    id: Generated<number>;
    name: string;
    /** `joining` awaits the inviter's answer, and `ending` the partner's word that it has ended too. */
    state: "invited" | "joining" | "active" | "ending" | "ended";
    url: string | null;
    /** The account that holds its owner's channels, allowance and opened rescues. Nobody signs in to it. */
    account_id: number | null;
    /** Ed25519 public keys, in hex. Ours is made for this partner alone. */
    own_key: string;
    their_key: string | null;
    secrets_sealed: Uint8Array;
    /** The bytes that it may store here. */
    storage: number;
    /** What it last said of itself, as JSON, and when. */
    status: string | null;
    heard_at: Millis | null;
    /** Why our last request to it failed. */
    error: string | null;
    /** What its owner has been told of. */
    fault: "silent" | "blind" | null;
    blind_since: Millis | null;
    created_at: Millis;
  };

  /** Its recent requests, so that none is replayed, and so that they can be counted. */
  partner_nonces: { partner_id: number; nonce: string; at: Millis };

  /** One of our rescues, sealed. The same copy goes to every partner. */
  shared_copies: {
    id: Generated<number>;
    /** Null, or a disarmed rescue's, while partners have yet to drop it. */
    rescue_id: number | null;
    /** Set in its place when the rescue is no longer shared. */
    former_rescue_id: number | null;
    name: string;
    network: NetworkName;
    copy_id: string;
    key_sealed: Uint8Array;
    hints: Uint8Array;
    body: Uint8Array;
  };

  /** A partner that has, or may have, a copy of ours. */
  copy_placements: {
    shared_id: number;
    partner_id: number;
    /** Of the latest orders that were sent. */
    version: number;
    /** A digest of the orders that it has confirmed. Null while it is not known to hold the copy. */
    confirmed: string | null;
    receipt: string | null;
    confirmed_at: Millis | null;
    error: string | null;
  };

  /** A partner's sealed rescue. */
  held_copies: {
    id: Generated<number>;
    partner_id: number;
    copy_id: string;
    network: NetworkName;
    /** The watch over its hints. */
    watch_id: number;
    digest: string;
    size: number;
    /** When `orders` were given. */
    version: number;
    /** The SHA-256 of its stand-down link's token, and a stand-down that was made by that link. */
    link_digest: string;
    stood_until: Millis | null;
    stood_above: number | null;
    /** `used` once an opening has had their stand-down, and `overruled` once the link has taken it back. */
    orders_state: "fresh" | "used" | "overruled";
    /** These two are set once a trigger has opened it. */
    key_sealed: Uint8Array | null;
    rescue_id: number | null;
    /** Why what it opened to cannot be used. */
    fault: string | null;
    orders: Uint8Array;
  };

  held_blobs: { held_id: number; hints: Uint8Array; body: Uint8Array };

  /** A transaction that fits a hint, until it has been tried. `seen_in` is null on its owner's word. */
  held_sightings: { id: Generated<number>; held_id: number; txid: Hash; seen_in: string | null };
}
