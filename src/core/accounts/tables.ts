import type { Generated } from "kysely";
import type { Millis } from "../../lib/clock.ts";
import type { Role } from "../http/access.ts";
import type { Flag } from "../store/columns.ts";

export type Tier = "free" | "developer" | "team" | "enterprise";

export interface AccountTables {
  workspaces: {
    id: Generated<number>;
    name: string;
    /** Set for a partner's, whose events the operator's channels do not get. */
    is_guest: Generated<number>;
    created_at: Millis;
  };

  accounts: {
    id: Generated<number>;
    public_id: string;
    email: string;
    password_hash: string;
    /** Likewise, of the HMAC that BitGo's SDK sends for it. Null until the password is next typed. */
    hmac_hash: string | null;
    is_owner: Flag;
    /** The workspace that it started with, and cannot leave. */
    workspace_id: number;
    totp_sealed: Uint8Array | null;
    /** The time step of the last accepted code. TOTP is off while this is null. */
    totp_step: number | null;
    created_at: Millis;
    /** The tier that it has without paying. Null means no limits: the owner created it. */
    tier: Tier | null;
    /** The plan that its confirmed payments have bought. */
    paid_tier: Tier | null;
    paid_from: Millis | null;
    paid_until: Millis | null;
    /** While set, it cannot sign in and its keys are refused. Its coins are still watched. */
    disabled_at: Millis | null;
    /** Where the dashboard opens for it. */
    last_workspace_id: number | null;
  };

  waitlist: { id: Generated<number>; email: string; created_at: Millis };

  members: {
    workspace_id: number;
    account_id: number;
    role: Role;
    added_at: Millis;
    /** Set for members who may approve or reject the co-signer's spends. */
    approver: Generated<Flag>;
    /** Who added them to a workspace with guarded wallets. At first the two count as one voter. */
    sponsor_id: number | null;
    /** Set if the workspace was frozen in that first period. They then go on counting as one. */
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
    /** The highest role that it may use, whatever its account's role. */
    role: Role | null;
    /** The key itself, encrypted. Set only if its requests must be signed, or may be. */
    signing_sealed: Uint8Array | null;
    /** Set for an access token, which spends only while it is unlocked. */
    token_kind: "login" | "lasting" | null;
    unlocked_at: Millis | null;
    unlocked_until: Millis | null;
    /** A JSON object of amounts by asset. Null is no limit. */
    spend_limits: string | null;
  };
  /** What an access token has spent since it was last unlocked. `amount` is in base units. */
  token_charges: { key_id: number; spend_id: number; asset: string; amount: string };
  /** Pairing codes that are not yet redeemed. `terms` holds the future key's settings, as JSON. */
  pairings: { digest: Uint8Array; account_id: number; terms: string; expires_at: Millis };
  /** A device has a row in `api_keys`, but signs in with its Ed25519 key. */
  paired_devices: { key_id: number; uid: string; public_key: string };
  /** Accepted signed messages, kept until their timestamps are stale, to refuse replays. */
  nonces: { digest: Uint8Array; expires_at: Millis };

  /** Counts of recent sign-in attempts, by a keyed digest of the IP address, the email or both. */
  throttles: { digest: Uint8Array; tries: number; since: Millis };

  audit_log: {
    id: Generated<number>;
    at: Millis;
    workspace_id: number | null;
    actor: string;
    action: string;
    details: string;
    /** A MAC of this entry and the one before it. */
    seal: string;
  };
}
