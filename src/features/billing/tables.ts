import type { Generated } from "kysely";
import type { Millis } from "../../lib/clock.ts";

declare module "../../core/store/schema.ts" {
  interface Schema extends BillingTables {}
}

export interface BillingTables {
  /** API calls for each account and day. `day` counts from 1970, in UTC. */
  api_usage: { account_id: number; day: number; requests: number };

  payment_requests: {
    id: Generated<number>;
    uid: string;
    account_id: number;
    tier: "developer" | "team";
    price_cents: number;
    chain_id: number;
    recipient: string;
    /** USDC's contract, or empty for ETH. */
    token: string;
    /** In base units. It is unique for its token, and so identifies the request. */
    amount: string;
    /** A payment counts only in a block above this height, with a timestamp up to `expires_at`. */
    from_height: number;
    created_at: Millis;
    expires_at: Millis;
    /** All three are set while it is paid. */
    tx_hash: string | null;
    height: number | null;
    confirmed_at: Millis | null;
  };

  /** Each block, of any branch, that holds a request's payment. */
  payment_sightings: { request_id: number; block_hash: string; tx_hash: string; height: number };
}
