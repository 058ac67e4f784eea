import { z } from "zod";
import { type Clock, type Millis, SECOND, steadyNow, totalSetBack } from "../../../lib/clock.ts";
import type { Loop } from "../../scheduler/loop.ts";
import type { BlockSource, Tip } from "../sources/source.ts";
import type { Block } from "./blocks.ts";
import type { ChainView } from "./choice.ts";
import { type Protocol, WrongNetworkError } from "./protocol.ts";

export const sourceStatusSchema = z.object({
  name: z.string(),
  state: z.enum([
    "idle",
    "starting",
    "ok",
    "syncing",
    "behind",
    "stalled",
    "forked",
    "impaired",
    "failing",
  ]),
  height: z.number().nullable(),
  lastGoodLookAt: z.number().nullable(),
  error: z.string().nullable(),
  /** Failed polls since this instance began to follow. */
  errors: z.int(),
});

export type SourceStatus = z.infer<typeof sourceStatusSchema>;

/** How long a poll may be overdue, or a task may keep failing, before health reports it. */
const GRACE: Millis = 30 * SECOND;

/** One source, and what we have learnt of it. Its times are by `steadyNow`. */
export class Feed<S extends BlockSource = BlockSource> {
  readonly source: S;
  /** The tip that it last reported, unverified. */
  claim: Tip | undefined;
  /** Its best chain, as far as we have fetched and checked the blocks. */
  view: ChainView<Block> | undefined;
  lastGoodLookAt: Millis | undefined;
  /** Since when it has trailed the cursor by more than a race between servers explains. */
  behindSince: Millis | undefined;
  /** The pool's tick at the start of the last poll that ended with all of its blocks scanned. */
  caughtUpFrom = 0;
  /** Since when it has named a tip that we have not read up to. */
  unreadSince: Millis | undefined;
  /** How long it last took to read up to a new tip. */
  latency: Millis = 0;
  /** When we first had the block that it names as its tip. */
  tipSince: Millis | undefined;
  /** The height of the newest block that a catch-up could not scan out of turn. */
  skippedTo = 0;
  /** Work besides reading its tip and its mempool. */
  readonly tasks: Loop[] = [];
  errors = 0;
  chainError: string | undefined;
  mempoolError: string | undefined;
  readonly #protocol: Protocol<S, unknown>;
  #identified = false;

  constructor(source: S, protocol: Protocol<S, unknown>) {
    this.source = source;
    this.#protocol = protocol;
  }

  /** Asks for the tip. On first contact, and after any silence, it checks the network first. */
  async refresh(): Promise<Tip> {
    try {
      if (!this.#identified) await this.#protocol.identify(this.source);
      this.#identified = true;
      this.claim = await this.source.tip();
      return this.claim;
    } catch (error) {
      if (error instanceof WrongNetworkError) this.claim = undefined;
      this.#identified = false;
      throw error;
    }
  }

  get isSyncing(): boolean {
    return this.claim?.syncingTo !== undefined;
  }

  trails(height: number | undefined): boolean {
    return (height ?? 0) - (this.claim?.height ?? 0) >= this.#protocol.staleBlocks;
  }

  status(cursor: Block | undefined, onBestChain: boolean, clock: Clock): SourceStatus {
    const now = steadyNow(clock);
    // A source that has throttled us raises no error: we are just not allowed to ask.
    const overdue = now - (this.lastGoodLookAt ?? now) > 3 * this.source.tipPeriod + GRACE;
    const failure =
      this.chainError ??
      this.mempoolError ??
      (overdue ? "no look has got through lately" : undefined);
    const stuck = this.tasks.map((task) => task.stuckSince(now - GRACE)).find(Boolean);
    const state = failure ? "failing" : this.#state(cursor, onBestChain, now);
    return {
      name: this.source.name,
      state: state === "ok" && stuck ? "impaired" : state,
      height: this.claim?.height ?? null,
      lastGoodLookAt:
        this.lastGoodLookAt === undefined ? null : this.lastGoodLookAt - totalSetBack(clock),
      error: failure ?? (stuck ? `cannot ${stuck}` : null),
      errors: this.errors,
    };
  }

  #state(cursor: Block | undefined, onBestChain: boolean, now: Millis): SourceStatus["state"] {
    if (!this.claim) return "starting";
    if (this.claim.syncingTo !== undefined) return "syncing";
    const { stallAfter } = this.#protocol;
    if (stallAfter && now - (this.tipSince ?? now) > stallAfter) return "stalled";
    if (this.trails(cursor?.height)) return "behind";
    return onBestChain ? "ok" : "forked";
  }
}
