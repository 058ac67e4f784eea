import type { Flag } from "../../core/store/columns.ts";
import type { Millis } from "../../lib/clock.ts";

export const WHITELIST_TYPES = ["internal", "external", "contract"] as const;

declare module "../../core/store/schema.ts" {
  interface Schema extends PertTables {}
}

/** What Pert has and Belfry has no place for. No rule depends on any of it. */
export interface PertTables {
  /** A group of guarded wallets, once Pert's API has made or changed it. It may have no wallet yet. */
  pert_vaults: {
    uid: string;
    workspace_id: number;
    name: string;
    /** Whether the Safes that are made in it get auto-fuel. */
    auto_fuel: Flag;
    is_gas_station: Flag;
    created_at: Millis;
    updated_at: Millis;
  };
  /** A row may outlive its address book, whose id is never used again. */
  pert_whitelists: { book_id: number; type: (typeof WHITELIST_TYPES)[number]; updated_at: Millis };
  /** The spends that were made through Pert's API. The agent is offered only these. */
  pert_payments: { spend_id: number; idempotency_key: string | null; attempt_key: string | null };
  /** Each transaction's status and hash as last shown, and when they were first shown so. */
  pert_statuses: { uid: string; status: string; changed_at: Millis };
}
