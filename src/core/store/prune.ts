import { setImmediate } from "node:timers/promises";
import { HOUR, type Millis } from "../../lib/clock.ts";
import { Loop } from "../scheduler/loop.ts";
import type { Context, Tx } from "./store.ts";

/** Rows deleted in one transaction, so that pruning holds nothing up. */
export const PRUNE_BATCH = 500;

/** Deletes one batch of what is too old, and returns how many rows that was. */
export type Pruner = (tx: Tx, now: Millis) => Promise<number>;

export function pruningLoop(context: Context, pruners: Pruner[]): Loop {
  const { store, clock, signal } = context;
  return new Loop(context, {
    purpose: "prune old records",
    period: () => HOUR,
    async step() {
      for (const prune of pruners) {
        while (!signal.aborted && (await store.write((tx) => prune(tx, clock.now()))) > 0) {
          await setImmediate();
        }
      }
      return undefined;
    },
  });
}
