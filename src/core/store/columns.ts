import type { z } from "zod";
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

/**
 * The value of a JSON column. The error names the column and never its content, because it may reach
 * the health page. A schema has to accept whatever any release has stored there.
 */
export function parseColumn<T>(schema: z.ZodType<T>, text: string, column: string): T {
  try {
    return schema.parse(JSON.parse(text));
  } catch {
    throw new DamagedColumn(column);
  }
}

export class DamagedColumn extends Error {
  constructor(column: string) {
    super(`a stored value in ${column} is damaged`);
  }
}
