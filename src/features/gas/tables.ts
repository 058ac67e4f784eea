import type { Generated } from "kysely";
import type { Flag } from "../../core/store/columns.ts";
import type { Millis } from "../../lib/clock.ts";
import type { Hex } from "../../lib/evm/addresses.ts";

export const JOB_PURPOSES = ["deployment", "execution", "top_up", "withdrawal"] as const;
export const JOB_STATES = ["queued", "sent", "mined", "reverted", "dropped", "lost"] as const;

declare module "../../core/store/schema.ts" {
  interface Schema extends GasTables {}
}

export interface GasTables {
  gas_stations: {
    id: Generated<number>;
    workspace_id: number;
    network: string;
    address: Hex;
    key_sealed: Uint8Array;
    /** A JSON object of amounts in wei. */
    settings: string;
    /** Set from its warning until it has been refilled. */
    low: Flag;
    /** The kind of hindrance that was last announced, while it lasts. */
    hindrance: string | null;
    created_at: Millis;
  };
  /** The addresses that a station keeps topped up. */
  gas_targets: { station_id: number; address: Hex };
  /** A transaction that a station has to send. Once it has a nonce, it never gets another. */
  gas_jobs: {
    id: Generated<number>;
    station_id: number;
    purpose: (typeof JOB_PURPOSES)[number];
    /** What it is for. A subject has one open job at a time. */
    subject: string;
    recipient: Hex;
    value: string;
    data: Hex;
    state: (typeof JOB_STATES)[number];
    nonce: number | null;
    /** Including `value`: the most that it can cost while pending, and the actual cost once mined. */
    cost: string;
    hash: Hex | null;
    height: number | null;
    error: string | null;
    created_at: Millis;
    /** From when its cost counts against the budget. */
    charged_at: Millis | null;
  };
  /** Each signed version of a job. It is stored before it is sent, and any of them may be mined. */
  gas_attempts: {
    id: Generated<number>;
    job_id: number;
    hash: Hex;
    raw: Hex;
    height: number;
    at: Millis;
  };
}
