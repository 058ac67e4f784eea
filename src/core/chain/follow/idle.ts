import { setMaxListeners } from "node:events";
import { z } from "zod";
import { type Millis, SECOND } from "../../../lib/clock.ts";
import { reasonOf } from "../../../lib/errors.ts";
import { Loop } from "../../scheduler/loop.ts";
import { type Context, readJson, type Tx, writeSetting } from "../../store/store.ts";
import { BlockTree } from "./blocks.ts";

/** A new watch also wakes the network at once, by its notice. */
const CHECK_PERIOD: Millis = 10 * SECOND;

export interface OnDemand {
  network: string;
  isInUse(store: Pick<Tx, "db">): Promise<boolean>;
  /** Each runs until the signal of its context aborts. */
  follow(context: Context): Promise<unknown>;
  idle(context: Context): Promise<unknown>;
}

const skippedSetting = (network: string): string => `skipped blocks:${network}`;

/** Whether blocks went by unread while a network was idle, and `forgetSkipped` has not been called since. */
export async function hasSkippedBlocks({ db }: Pick<Tx, "db">, network: string): Promise<boolean> {
  return (await readJson(db, skippedSetting(network), z.boolean())) ?? false;
}

export function forgetSkipped(tx: Tx, network: string): Promise<void> {
  return writeSetting(tx, skippedSetting(network), "false");
}

/**
 * Follows a network only while it is in use. An idle one forgets its blocks, so that it starts again
 * at the tip, as a new tower does. The first watch loses nothing by that: it is looked back for.
 */
export async function followOnDemand(context: Context, plan: OnDemand): Promise<void> {
  const { store, signal, log } = context;
  const { network } = plan;
  let current: { state: "idle" | "following"; end(): Promise<unknown> } | undefined;

  function begin(state: "idle" | "following", job: OnDemand["follow"]): void {
    const over = new AbortController();
    setMaxListeners(0, over.signal);
    const running = job({ ...context, signal: over.signal });
    const end = (): Promise<unknown> => {
      over.abort();
      return running;
    };
    signal.addEventListener("abort", () => over.abort(), { signal: over.signal });
    // A job that cannot start is tried again at the next step.
    running.catch((error: unknown) => {
      log.warn(`Cannot follow ${network}: ${reasonOf(error)}. Still trying.`);
      current = undefined;
      over.abort();
    });
    current = { state, end };
  }

  /** It checks again, because stopping the follower takes a while. */
  const fallIdle = (): Promise<boolean> =>
    store.write(async (tx) => {
      if (await plan.isInUse(tx)) return false;
      await new BlockTree(tx.db, network).clear();
      await writeSetting(tx, skippedSetting(network), "true");
      return true;
    });

  const loop = new Loop(context, {
    purpose: `see whether ${network} is in use`,
    period: () => CHECK_PERIOD,
    async step() {
      const wanted = (await plan.isInUse(store)) ? "following" : "idle";
      if (wanted === current?.state) return;
      await current?.end();
      current = undefined;
      const idles = wanted === "idle" && (await fallIdle());
      if (signal.aborted) return;
      if (!idles) return void begin("following", plan.follow);
      log.info(`Nothing is watched on ${network}, so it is not followed until something is.`);
      begin("idle", plan.idle);
    },
  });
  for (const notice of ["lookbacks", "wallets"] as const)
    store.on(notice, signal, () => current?.state === "idle" && loop.wake());
  await loop.run();
  await current?.end();
}
