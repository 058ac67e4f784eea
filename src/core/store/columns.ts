import type { Millis } from "../../lib/clock.ts";

/** SQLite has no booleans. */
export type Flag = 0 | 1;

/** What an event says. A message keeps its own copy. */
export interface EventColumns {
  type: string;
  at: Millis;
  /** Empty when it concerns no network. */
  network: string;
  /** Null for what concerns the tower, or a phone's vault. */
  workspace_id: number | null;
  alert_id: number | null;
  title: string;
  body: string;
  /** A JSON object. */
  data: string;
}
