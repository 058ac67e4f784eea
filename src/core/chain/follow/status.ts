import { z } from "zod";
import { MINUTE, type Millis, SECOND, steadyNow, totalSetBack } from "../../../lib/clock.ts";
import type { Runtime } from "../../scheduler/loop.ts";
import { stuckProblem } from "../../scheduler/scheduler.ts";
import type { Gap } from "./blocks.ts";
import type { SourceStatus } from "./feed.ts";
import { sourceStatusSchema } from "./feed.ts";
import type { Following } from "./following.ts";

const numberOrNull = z.number().nullable();

/** On PostgreSQL, the instance that follows a network stores this for the others. */
export const chainStatusSchema = z.object({
  network: z.string(),
  /** Set for a default network that is not followed, because nothing is watched on it. */
  idle: z.literal(true).optional(),
  /** The greatest height that a source has named. */
  tip: numberOrNull,
  scannedHeight: numberOrNull,
  lastGoodLookAt: numberOrNull,
  /** When the block at `scannedHeight` was stored. */
  lastBlockAt: numberOrNull,
  /** Since when we have known of a block that is not scanned. */
  unscannedSince: numberOrNull,
  /** From hearing of the latest block to having scanned it. */
  latency: z.number(),
  gaps: z.array(z.object({ from: z.int(), to: z.int() })),
  sources: z.array(sourceStatusSchema),
  /** Features that failed to process something, and are being tried again. Absent if none. */
  failingFeatures: z
    .array(z.object({ feature: z.string(), since: z.number(), reason: z.string() }))
    .optional(),
  /** Set when no source of a Bitcoin network can show what enters its mempool. */
  blocksOnly: z.literal(true).optional(),
  /** What no source of a Bitcoin network can show. Absent if nothing. */
  limits: z.array(z.object({ text: z.string(), isProblem: z.boolean() })).optional(),
  /** The purposes of the features' background tasks that keep failing. Absent if none. */
  stuckTasks: z.array(z.string()).optional(),
});

export type ChainStatus = z.infer<typeof chainStatusSchema>;

/** The tips that sources have named and that are not stored yet. */
async function unreadTips({ pool, tree, clock }: Following) {
  const unread: { since: Millis; height: number; failing: boolean }[] = [];
  for (const { claim, unreadSince: since, chainError } of pool.feeds) {
    if (since === undefined || !claim || (await tree.find(claim.hash))) continue;
    // What a failing source named stops counting when others work and never show it.
    const doubted =
      pool.feeds.some((other) => !other.chainError) && steadyNow(clock) - since > 10 * MINUTE;
    if (!chainError || !doubted)
      unread.push({ since, height: claim.height, failing: !!chainError });
  }
  return unread;
}

export async function statusOf(following: Following): Promise<ChainStatus> {
  const { pool, tree, network, clock } = following;
  // In this order, a block that is stored in between never shows as neither waiting nor scanned.
  const unread = await unreadTips(following);
  const cursor = await tree.tip();
  // What a failing source named also stops counting when the chain passes it.
  const waits = unread
    .filter(({ failing, height }) => !failing || height > (cursor?.height ?? -1))
    .map(({ since }) => since - totalSetBack(clock));
  const sources: SourceStatus[] = [];
  for (const feed of pool.feeds) {
    const { view } = feed;
    const onBestChain =
      !view || view.tip.hash === cursor?.hash || (await tree.find(view.tip.hash))?.active;
    sources.push(feed.status(cursor, onBestChain ?? true, clock));
  }
  const believed = sources.filter(({ state }) => state !== "failing" || waits.length > 0);
  const greatest = (values: (number | null)[]): number | null =>
    values.filter((value) => value !== null).sort((a, b) => b - a)[0] ?? null;
  return {
    network: network.name,
    tip: greatest((believed.length > 0 ? believed : sources).map(({ height }) => height)),
    scannedHeight: cursor?.height ?? null,
    lastGoodLookAt: greatest(sources.map(({ lastGoodLookAt }) => lastGoodLookAt)),
    lastBlockAt: cursor?.addedAt ?? null,
    unscannedSince: waits.length > 0 ? Math.min(...waits) : null,
    latency: greatest(pool.feeds.map(({ latency }) => latency)) ?? 0,
    gaps: await tree.gaps(),
    sources,
  };
}

/** The status of a chain of which nothing has been read. */
export function blankStatus(network: string): ChainStatus {
  const times = { lastGoodLookAt: null, lastBlockAt: null, unscannedSince: null, latency: 0 };
  return { network, tip: null, scannedHeight: null, ...times, gaps: [], sources: [] };
}

export function idleStatus(network: string, sourceNames: string[]): ChainStatus {
  const unasked = { height: null, lastGoodLookAt: null, error: null, errors: 0 };
  const sources = sourceNames.map((name) => ({ name, state: "idle" as const, ...unasked }));
  return { ...blankStatus(network), idle: true, sources };
}

export function canSee({ sources }: ChainStatus): boolean {
  return sources.some(({ state }) => state === "ok" || state === "forked" || state === "impaired");
}

export function describeGaps(gaps: Gap[]): string {
  return gaps.map(({ from, to }) => (from === to ? `${from}` : `${from} to ${to}`)).join(", ");
}

const UNSEEING: Partial<Record<SourceStatus["state"], string>> = {
  failing: "failing",
  syncing: "still syncing",
  behind: "behind our own chain",
  stalled: "without a new block for far too long",
};

/** Why no source shows the chain as it is now, or undefined when one does or may yet. */
export function blindness({ sources }: ChainStatus): string | undefined {
  if (sources.some(({ state }) => !UNSEEING[state])) return undefined;
  return sources
    .map(
      ({ name, state, error, height }) =>
        `${name}: ${error ?? `${UNSEEING[state]}, at block ${height}`}`,
    )
    .join("; ");
}

const UNSCANNED_LIMIT: Millis = 20 * SECOND;

/** One sentence for each way in which a chain's transactions are going unchecked. */
export function scanProblems(status: ChainStatus, now: Millis): string[] {
  const { network, sources, gaps, limits = [], failingFeatures = [], stuckTasks = [] } = status;
  const impaired = sources.find(({ state }) => state === "impaired");
  const waited = now - (status.unscannedSince ?? now);
  return [
    waited >= UNSCANNED_LIMIT &&
      `A ${network} block has gone unscanned for ${Math.round(waited / SECOND)} s.`,
    impaired && !sources.some(({ state }) => state === "ok") && `Belfry ${impaired.error}.`,
    gaps.length > 0 && `No source can give ${network} blocks ${describeGaps(gaps)}.`,
    status.blocksOnly &&
      `No source shows the ${network} mempool, so a theft is seen only once it is mined.`,
    ...limits.map(({ text, isProblem }) => isProblem && `On ${network}: ${text}`),
    ...failingFeatures.map(
      ({ feature, reason }) =>
        `The ${feature} feature cannot process some of the ${network} chain (${reason}). Belfry keeps trying, and the other features are not held up.`,
    ),
    ...stuckTasks.map(stuckProblem),
  ].filter((problem) => typeof problem === "string");
}

/** Says in the log when a chain cannot be seen or has gaps, and repeats it while that lasts. */
export class StatusLog {
  readonly #runtime: Runtime;
  #sight: "unknown" | "seeing" | "blind" = "unknown";
  #blindSaidAt: Millis = 0;
  #gapsSaidAt: Millis | undefined;
  #gapsSaid = "";

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  update(status: ChainStatus): void {
    this.#updateSight(status);
    this.#updateGaps(status);
  }

  #updateSight(status: ChainStatus): void {
    const { log, clock } = this.#runtime;
    const why = blindness(status);
    if (why) {
      if (this.#sight === "blind" && steadyNow(clock) - this.#blindSaidAt < MINUTE) return;
      log.error(
        `Cannot see the ${status.network} chain (${why}). Registrations are kept, and what is missed is scanned once a source answers.`,
      );
      this.#sight = "blind";
      this.#blindSaidAt = steadyNow(clock);
    } else if (this.#sight !== "seeing" && status.scannedHeight !== null) {
      if (!canSee(status)) return;
      log.info(`Watching ${status.network} from block ${status.scannedHeight}.`);
      this.#sight = "seeing";
    }
  }

  #updateGaps({ network, gaps }: ChainStatus): void {
    const { log, clock } = this.#runtime;
    if (gaps.length === 0) {
      if (this.#gapsSaidAt !== undefined) log.info(`Every gap in the ${network} chain is filled.`);
      this.#gapsSaidAt = undefined;
      return;
    }
    const blocks = describeGaps(gaps);
    const pause = blocks === this.#gapsSaid ? 10 * MINUTE : 10 * SECOND;
    if (this.#gapsSaidAt !== undefined && steadyNow(clock) - this.#gapsSaidAt < pause) return;
    log.error(
      `Gap in the ${network} chain: no source can give blocks ${blocks}, so a spend in them is not seen. Add a --source that has them.`,
    );
    this.#gapsSaidAt = steadyNow(clock);
    this.#gapsSaid = blocks;
  }
}
