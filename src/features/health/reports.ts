import { z } from "zod";
import {
  blindness,
  type ChainStatus,
  canSee,
  chainStatusSchema,
  scanProblems,
} from "../../core/chain/follow/status.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { type Context, type Db, readJson, writeSetting } from "../../core/store/store.ts";
import { type Millis, SECOND } from "../../lib/clock.ts";
import { trackFault } from "./faults.ts";
import { LagRecorder } from "./lag.ts";

/** A follower's status, and when it was given. */
const reportSchema = z.object({ status: chainStatusSchema, at: z.number() });

export type Report = z.infer<typeof reportSchema>;

interface Reporter {
  status(): Promise<ChainStatus>;
}

/** What each network's follower says of itself, whichever instance it runs on. */
export class Reports {
  readonly #db: Db;
  readonly #local = new Map<string, Reporter>();

  constructor(db: Db) {
    this.#db = db;
  }

  async of(network: string, now: Millis): Promise<Report | undefined> {
    const local = this.#local.get(network);
    if (local) return { status: await local.status(), at: now };
    return readJson(this.#db, `status:${network}`, reportSchema);
  }

  /** Reports the status of a follower on this instance, until the context's signal aborts. */
  async publish(context: Context, network: string, follower: Reporter): Promise<void> {
    const { store, clock } = context;
    const lag = new LagRecorder(store);
    const loop = new Loop(context, {
      purpose: `record the state of ${network}`,
      period: () => 2 * SECOND,
      async step() {
        const report = { status: await follower.status(), at: clock.now() };
        await trackFaults(context, report);
        if (!report.status.idle) await lag.observe(report.status, report.at);
        // With SQLite there is no other instance to tell.
        if (store.engine === "sqlite") return;
        await store.write((tx) => writeSetting(tx, `status:${network}`, JSON.stringify(report)));
      },
    });
    if (context.signal.aborted) return;
    this.#local.set(network, follower);
    context.signal.addEventListener("abort", () => this.#local.delete(network));
    await loop.run();
  }
}

/** While sources are still starting, nothing is known either way. */
async function trackFaults(context: Context, { status, at }: Report): Promise<void> {
  const { network } = status;
  const reason = blindness(status);
  const known = canSee(status) || status.idle;
  if (reason || known) await trackFault(context, { fault: "blind", network }, reason);
  if (known) await trackFault(context, { fault: "scan", network }, scanProblems(status, at)[0]);
}
