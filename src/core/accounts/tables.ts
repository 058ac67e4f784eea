import type { Generated } from "kysely";
import type { Millis } from "../../lib/clock.ts";
import type { Role } from "../http/access.ts";
import type { Flag } from "../store/columns.ts";

export type Tier = "free" | "developer" | "team" | "enterprise";

export interface AccountTables {
  workspaces: { id: Generated<number>; name: string; created_at: Millis };

  accounts: {
    id: Generated<number>;
    public_id: string;
    email: string;
    password_hash: string;
    is_owner: Flag;
    /** The workspace that it started with, and cannot leave. */
    workspace_id: number;
    totp_sealed: Uint8Array | null;
    /** The period of the last code that was accepted. TOTP is off until there is one. */
    totp_step: number | null;
    created_at: Millis;
    /** What it has without paying. Null is no limits: it did not sign up, but was made. */
    tier: Tier | null;
    /** What its payments add up to. */
    paid_tier: Tier | null;
    paid_from: Millis | null;
    paid_until: Millis | null;
  };

  waitlist: { id: Generated<number>; email: string; created_at: Millis };

  members: {
    workspace_id: number;
    account_id: number;
    role: Role;
    added_at: Millis;
    /** Set for those whose word counts with the co-signer. */
    approver: Generated<Flag>;
    /** Who brought them into a workspace that had guarded wallets. For a while, the two count as one. */
    sponsor_id: number | null;
    /** Set when the workspace was frozen in that while, which then never ends. */
    doubted: Generated<Flag>;
  };

  sessions: { uid: string; account_id: number; expires_at: Millis };

  api_keys: {
    id: Generated<number>;
    account_id: number;
    workspace_id: number;
    digest: Uint8Array;
    prefix: string;
    name: string | null;
    owner_email: string;
    /** JSON lists. Null is no limit. */
    scopes: string | null;
    allowed_ips: string | null;
    expires_at: Millis | null;
    created_at: Millis;
    revoked_at: Millis | null;
    /** The most that it may act as, whatever its account's role. */
    role: Role | null;
    /** The key's text, if its requests have to be signed with it. */
    signing_sealed: Uint8Array | null;
  };
  /** Codes that a device has yet to redeem. `terms` are those of its key, as JSON. */
  pairings: { digest: Uint8Array; account_id: number; terms: string; expires_at: Millis };
  /** A device is a key that has no text. It proves itself with Ed25519. */
  paired_devices: { key_id: number; uid: string; public_key: string };
  /** Signed messages that were accepted, for as long as their timestamps would pass. */
  nonces: { digest: Uint8Array; expires_at: Millis };

  /** Recent guesses at a password, by a keyed digest of who guessed or at what. */
  throttles: { digest: Uint8Array; tries: number; since: Millis };

  audit_log: {
    id: Generated<number>;
    at: Millis;
    workspace_id: number | null;
    actor: string;
    action: string;
    details: string;
    /** Covers this entry and the seal before it. */
    seal: string;
  };
}
