import type { Generated } from "kysely";
import type { Flag } from "../../core/store/columns.ts";
import type { Millis } from "../../lib/clock.ts";

export const SPEND_KINDS = [
  "payment",
  "consolidation",
  "speed_up",
  "cancellation",
  "child",
] as const;

export const SPEND_STATES = [
  "unsigned",
  "waiting",
  "signed",
  "broadcast",
  "confirmed",
  "replaced",
  "denied",
  "rejected",
  "cancelled",
  "expired",
] as const;

export const APPROVAL_STATES = [
  "pending",
  "approved",
  "denied",
  "rejected",
  "cancelled",
  "expired",
] as const;

declare module "../../core/store/schema.ts" {
  interface Schema extends CosignerTables {}
}

export interface CosignerTables {
  /** `settings` is a JSON object. A missing setting takes its default. */
  guard_settings: { workspace_id: number; settings: string; frozen_at: Millis | null };
  /** Belfry's private keys. A key for a Safe has an address, and may be created before its wallet. */
  guard_keys: {
    id: Generated<number>;
    workspace_id: number;
    address: string | null;
    /** Set for a Bitcoin key that was made ahead of its wallet. */
    xpub: string | null;
    sealed: Uint8Array;
    created_at: Millis;
  };
  guarded_wallets: {
    id: Generated<number>;
    workspace_id: number;
    /** The watched wallet that tracks its coins and history. */
    wallet_id: number;
    key_id: number;
    network: string;
    name: string;
    group_name: string | null;
    /** Its public keys or owners, as JSON. */
    terms_sealed: Uint8Array;
    /** 0 while a Safe is being deployed. */
    ready: Flag;
    frozen_at: Millis | null;
    created_at: Millis;
  };
  /** The wallets whose user key has signed a spend or a test. The backup key does not count. */
  key_proofs: { guarded_id: number; proven_at: Millis };
  /** The receiving addresses that were handed out. */
  guarded_addresses: {
    id: Generated<number>;
    guarded_id: number;
    chain: number;
    position: number;
    address: string;
    label: string | null;
    created_at: Millis;
  };
  spends: {
    id: Generated<number>;
    workspace_id: number;
    guarded_id: number;
    network: string;
    kind: (typeof SPEND_KINDS)[number];
    state: (typeof SPEND_STATES)[number];
    /** The spend that this one replaces, and the original of all its versions. Only one can confirm. */
    replaces_id: number | null;
    root_id: number | null;
    /** Identifies the transaction: the txid of its unsigned form, or the Safe transaction's hash. */
    digest: string;
    /** The unsigned transaction, and what it does. Neither ever changes. */
    body: string;
    effects: string;
    /** The user's signatures, and the transaction with Belfry's as well. */
    signature: string | null;
    signed: string | null;
    /** Its hash on the chain, and the height at which it or a conflicting transaction confirmed. */
    hash: string | null;
    height: number | null;
    /** The checks that did not pass at the last evaluation, as a JSON list. */
    reasons: string;
    error: string | null;
    built_by: number;
    /** The key's id, if an access token built it. */
    built_with: number | null;
    submitted_by: number | null;
    requester: string;
    created_at: Millis;
    submitted_at: Millis | null;
    signed_at: Millis | null;
    /** Stored before Belfry's signature is first shown to a source, whether or not that answers. */
    left_at: Millis | null;
    /** When a source first accepted it. */
    sent_at: Millis | null;
    /** When an unsigned or waiting spend is next processed. */
    due_at: Millis | null;
  };
  /** Reserved coins and Safe nonces. The primary key stops two spends from reserving the same one. */
  spend_claims: { guarded_id: number; claim: string; spend_id: number };
  /** Coins that a member has put aside. `reserved_by` is the public id of their account. */
  coin_reservations: { guarded_id: number; coin: string; expires_at: Millis; reserved_by: string };
  /** A spend or a loosening of the policy that waits for approvers or for a delay. */
  approvals: {
    id: Generated<number>;
    workspace_id: number;
    spend_id: number | null;
    change_sealed: Uint8Array | null;
    /** For a change that concerns one wallet alone. */
    guarded_id: number | null;
    /** A JSON list of sentences. */
    summary: string;
    digest: string;
    state: (typeof APPROVAL_STATES)[number];
    needed: number;
    requested_by: number;
    requester: string;
    reason: string | null;
    created_at: Millis;
    /** For a spend, the earliest time to sign. For a change, when it applies even without approvals. */
    ready_at: Millis | null;
    expires_at: Millis | null;
  };
  approval_votes: { approval_id: number; account_id: number; at: Millis };
  spending_rules: {
    id: Generated<number>;
    workspace_id: number;
    terms_sealed: Uint8Array;
    created_at: Millis;
  };
  address_books: {
    id: Generated<number>;
    workspace_id: number;
    name: string;
    /** One of the kind `label` only names addresses, and no rule can use it. */
    kind: "allow" | "block" | "label";
    created_at: Millis;
  };
  /** `payee` is the canonical form of the address: a script in hex, or an EVM address in lower case. */
  address_entries: {
    id: Generated<number>;
    book_id: number;
    network: string;
    address: string;
    payee: string;
    label: string | null;
    created_at: Millis;
  };
}
