import type { Generated } from "kysely";
import type { Millis } from "../../lib/clock.ts";

declare module "../../core/store/schema.ts" {
  interface Schema extends BillingTables {}
}

export interface BillingTables {
  /** Calls on one day, counted from 1970 in UTC. */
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
    /** In base units. No other request ever has the same, so the amount names the request. */
    amount: string;
    /** It is paid by a block above this, with a timestamp up to `expires_at`. */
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
