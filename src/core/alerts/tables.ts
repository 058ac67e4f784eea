import type { Generated } from "kysely";
import type { Millis } from "../../lib/clock.ts";
import type { EventColumns, Flag } from "../store/columns.ts";

export interface AlertTables {
  /** An event that asks for an answer: who has yet to give one, and when they are reminded. */
  alert_states: EventColumns & {
    id: Generated<number>;
    /** What it is about, by an id of the feature that raised it. */
    subject_id: number;
    /** Alerts that report the same transaction share this, and reach a person as one message. */
    incident: string;
    /**
     * The holder is the alert's workspace, and the tower is the tower's owner. Each answers for
     * itself.
     */
    awaits_holder: Flag;
    awaits_tower: Flag;
    /** Set when it needs no answer any more. */
    ended: "superseded" | "over" | null;
    remind_at: Millis | null;
    reminders: number;
  };
}
