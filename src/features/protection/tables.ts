import type { Generated } from "kysely";
import type { Flag } from "../../core/store/columns.ts";
import type { Millis } from "../../lib/clock.ts";

declare module "../../core/store/schema.ts" {
  interface Schema extends ProtectionTables {}
}

/** On a tower without an owner, `workspace_id` is 0. */
export interface ProtectionTables {
  /** A check that has failed. It stays for a while after it passes, so that flapping is told once. */
  failed_checks: {
    id: Generated<number>;
    workspace_id: number;
    name: string;
    since: Millis;
    told: Flag;
    passed_at: Millis | null;
  };

  drills: {
    id: Generated<number>;
    workspace_id: number;
    /** Set if the tower's owner ran it, so that it covers the phones' vaults too. */
    sees_all: Flag;
    actor: string;
    started_at: Millis;
    /** Its message's event. */
    event_id: number | null;
    /** As JSON: the checks that were made at its start, and all of them once it is over. */
    rehearsed: string;
    report: string | null;
    answered_at: Millis | null;
    answered_by: string | null;
  };
}
