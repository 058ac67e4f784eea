import type { Millis } from "../../lib/clock.ts";

declare module "../../core/store/schema.ts" {
  interface Schema extends HealthTables {}
}

export interface HealthTables {
  /** How far behind a network was, at worst, since the sample before. Null while it was blind. */
  lag_samples: { network: string; at: Millis; lag: Millis | null; sources: string };
}
