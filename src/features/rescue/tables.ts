import type { Generated } from "kysely";
import type { Flag } from "../../core/store/columns.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Millis } from "../../lib/clock.ts";

/** A race's state, in the row of the job or push that runs it. */
export interface RaceColumns {
  /** The trigger's confirmations when the race began. Once set, there is no standing down. */
  started_at_depth: number | null;
  /** The latest attempt as JSON, stored before it is sent. */
  offer: string | null;
  /** The latest attempt that a source took, by its last transaction. */
  accepted_txid: Hash | null;
  /** The highest fee that it has signed a child for. Only one of them can confirm. */
  committed: number;
}

declare module "../../core/store/schema.ts" {
  interface Schema extends RescueTables {}
}

export interface RescueTables {
  /** An armed rescue file. */
  rescues: {
    id: Generated<number>;
    workspace_id: number;
    /** The account whose allowance pays for its children. */
    payer_id: number;
    network: NetworkName;
    name: string;
    /** The vault that watches its triggers, and the watch over the coins that they make. */
    vault_id: number;
    watch_id: number;
    policy: "deadline" | "immediate" | "manual";
    lock_blocks: number;
    wait_blocks: number;
    /** The most that a child may pay. */
    budget: number;
    anchored: Flag;
    summary_sealed: Uint8Array;
    /** The first opening before this time, and above this height, is the owner's. */
    expected_until: Millis | null;
    expected_above: number | null;
    expected_by: string | null;
    /** Why the fee wallet could not cover it. */
    shortfall: string | null;
    /** As JSON, whether its file would work. Null at first for a partner's, or an earlier release's. */
    verification: string | null;
    created_at: Millis;
  };

  /** The rescues of one trigger. */
  ladders: { rescue_id: number; trigger_txid: Hash; rungs_sealed: Uint8Array };

  /** The response to one alert. */
  rescue_jobs: RaceColumns & {
    id: Generated<number>;
    rescue_id: number;
    alert_id: number;
    state: "waiting" | "stood-down" | "racing" | "dormant" | "rescued" | "released" | "lost";
    /** A person's decision, which overrides the policy. */
    verdict: "stand-down" | "go" | null;
    verdict_by: string | null;
    /** The trigger that was stood down, while it is in no mempool. */
    dropped_txid: Hash | null;
    spend_txid: Hash | null;
    spend_height: number | null;
    /**
     * Its current danger, and in `told`, a JSON list of the kinds of danger that have been
     * announced.
     */
    danger: string | null;
    told: string;
    closed_at: Millis | null;
  };

  /** Each place where a trigger's coin was seen spent. `block_hash` is empty for the mempool. */
  rescue_spends: {
    rescue_id: number;
    trigger_txid: Hash;
    txid: Hash;
    block_hash: string;
    hearsay: Flag;
    height: number;
    /** Whether the spend is one of the file's rescues. */
    ours: Flag;
    /** Unset for a block that is not in our tree, until no source denies it. */
    believed: Flag;
  };
}
