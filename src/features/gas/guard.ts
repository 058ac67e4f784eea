import type { Db, Store } from "../../core/store/store.ts";
import type { Job } from "./jobs.ts";
import type { GasParts, Station } from "./stations.ts";

export type GuardedCall = Pick<Job, "purpose" | "data">;

/** Another feature's say in what a station sends. Each method returns the reason to hold a call. */
export interface GasGuard {
  /** Only reads, so it can run in the database transaction that signs. */
  whyHeld(db: Db, station: Station, call: GuardedCall): Promise<string | undefined>;
  /** Asked right before a source is shown the call, for an estimate too. `store` is the leader's. */
  release(store: Store, station: Station, call: GuardedCall): Promise<string | undefined>;
}

export type GuardedGasParts = GasParts & { gasGuards: GasGuard[] };

/** The reason of the first guard that has one. */
export async function objectionOf(
  guards: GasGuard[],
  ask: (guard: GasGuard) => Promise<string | undefined>,
): Promise<string | undefined> {
  for (const guard of guards) {
    const reason = await ask(guard);
    if (reason) return reason;
  }
  return undefined;
}

/** The freeze, if any, that keeps a station's ETH from being withdrawn. */
export function whyFrozen(
  { gasGuards }: GuardedGasParts,
  db: Db,
  station: Station,
): Promise<string | undefined> {
  const withdrawal = { purpose: "withdrawal", data: "0x" } as const;
  return objectionOf(gasGuards, (guard) => guard.whyHeld(db, station, withdrawal));
}
