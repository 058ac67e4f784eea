import type { ChainListener, SeenBatch } from "../../core/chain/listeners.ts";
import type { WatchedItem } from "../../core/chain/sources/source.ts";
import { depthAt } from "../../core/chain/tracker/status.ts";
import type { Inspection } from "../../core/chain/watcher.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Tx } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Outpoint } from "../../lib/bitcoin/transaction.ts";
import { type Clock, SECOND } from "../../lib/clock.ts";
import { announceRescue, CHAIN_DANGERS, warnOnce } from "./announcements.ts";
import { fundingLoop } from "./funding.ts";
import { amend, ENDED, holderOf, type Job, lockJob, openJobs } from "./jobs.ts";
import { coinOf, loadLadder } from "./ladder.ts";
import { estimator, Race, type RaceParts } from "./race.ts";
import type { LoadRace } from "./race-record.ts";
import { missingJobLoop } from "./responder.ts";
import { review } from "./review.ts";
import { earlierSpendLoop, recordSpends, spendsOf } from "./spends.ts";

export interface RescuerParts extends RaceParts {
  network: NetworkName;
  secret: Secret;
}

/** Jobs that ended so many blocks ago are reviewed a few at a time, or races would wait for hundreds. */
const RESTING_DEPTH = 6;
const RESTING_PER_STEP = 5;

/** Those that have had fee coins go first, to take them back after a reorg. Then the nearest deadline. */
function byUrgency(a: Job, b: Job): number {
  const deadline = (job: Job): number =>
    (job.trigger_height ?? Number.MAX_SAFE_INTEGER / 2) + job.lock_blocks;
  return Number(b.committed > 0) - Number(a.committed > 0) || deadline(a) - deadline(b);
}

/** Works through one network's jobs, on the instance that follows it. */
export class Rescuer implements ChainListener {
  readonly #parts: RescuerParts;
  readonly #loop: Loop;
  readonly #tasks: Loop[];
  readonly #races = new Map<number, Race>();
  /** Each job's state when it was last reviewed, and in which turn that was. */
  readonly #reviewed = new Map<number, { look: string; turn: number }>();
  /** By trigger, so that no ladder is unsealed twice for it. */
  #coins = new Map<Hash, Outpoint | undefined>();
  #turns = 0;
  /** Incremented by anything that may affect a job without changing its row. */
  #changes = 0;
  readonly #estimate: () => Promise<number | undefined>;

  constructor(parts: RescuerParts) {
    const { store, network, signal } = parts;
    this.#parts = parts;
    this.#estimate = estimator(parts);
    this.#loop = new Loop(parts, {
      purpose: `rescue coins on ${network}`,
      period: () => (this.#races.size > 0 ? SECOND / 2 : 5 * SECOND),
      step: () => this.#step(),
    });
    this.#tasks = [fundingLoop(parts, network), earlierSpendLoop(parts)];
    store.on("rescues", signal, () => {
      this.#changes++;
      for (const loop of [this.#loop, ...this.#tasks]) loop.wake();
    });
  }

  async run(): Promise<void> {
    await Promise.all(
      [this.#loop, ...this.#tasks, missingJobLoop(this.#parts, this.#parts.network)].map((loop) =>
        loop.run(),
      ),
    );
    await Promise.all([...this.#races.values()].map(({ sending }) => sending));
  }

  async inspect({ matches, seenIn }: SeenBatch): Promise<Partial<Inspection>> {
    const own = matches.filter(({ purpose }) => purpose === "rescue");
    const spends = own.filter(({ spent }) => spent.length > 0);
    const record = (tx: Tx): Promise<void> => recordSpends(tx, this.#parts, spends, seenIn);
    // A source's word could send a race after the wrong trigger, or call it off.
    return { doubted: own.length > 0 && seenIn.hearsay, ...(spends.length > 0 && { record }) };
  }

  /** The coin of each trigger that has been seen. */
  async subscriptions(): Promise<WatchedItem[]> {
    const { store, secret, network } = this.#parts;
    const coins = new Map<string, Outpoint | undefined>();
    for (const { rescue_id, trigger } of await openJobs(store.db, network)) {
      const known = this.#coins.get(trigger);
      coins.set(
        trigger,
        known ?? coinOf(await loadLadder(store.db, secret, rescue_id, trigger), trigger),
      );
    }
    this.#coins = coins;
    return [...coins.values()].flatMap((outpoint) => (outpoint ? [{ outpoint }] : []));
  }

  async moved(tx: Tx): Promise<void> {
    tx.announce("rescues");
  }

  async #step(): Promise<"again" | undefined> {
    const { store, network } = this.#parts;
    const changes = this.#changes;
    const jobs = await openJobs(store.db, network);
    const heights = this.#heights();
    const lookOf = (job: Job): string => `${heights.join()} ${changes} ${JSON.stringify(job)}`;
    const open = new Set(jobs.map(({ id }) => id));
    for (const id of this.#reviewed.keys()) if (!open.has(id)) this.#reviewed.delete(id);
    const stale = jobs.filter((job) => this.#reviewed.get(job.id)?.look !== lookOf(job));
    const turnOf = ({ id }: Job): number => this.#reviewed.get(id)?.turn ?? 0;
    const resting = stale
      .filter(
        (job) => ENDED.includes(job.state) && depthAt(heights[0], job.spend_height) > RESTING_DEPTH,
      )
      .sort((a, b) => turnOf(a) - turnOf(b));
    const waiting = new Set(resting.slice(RESTING_PER_STEP));
    const due = new Set(stale.filter((job) => !waiting.has(job)));

    const racing: Job[] = [];
    // One job's trouble must not keep the others from their turn.
    const failures: unknown[] = [];
    for (const found of jobs) {
      try {
        const job = due.has(found) ? await this.#review(found, lookOf(found)) : found;
        if (job?.state === "racing" && job.closed_at === null) racing.push(job);
      } catch (error) {
        failures.push(error);
      }
    }
    const racingIds = new Set(racing.map(({ id }) => id));
    for (const [id, race] of this.#races) {
      if (racingIds.has(id)) continue;
      race.withdraw();
      this.#races.delete(id);
    }
    for (const job of racing.sort(byUrgency))
      await this.#race(job, heights[0]).catch((error) => failures.push(error));
    if (failures.length > 0) throw failures[0];
    return waiting.size > 0 ? "again" : undefined;
  }

  #heights(): [number, number] {
    const { height = 0, knownHeight } = this.#parts.follower();
    return [height, knownHeight];
  }

  async #review(found: Job, look: string): Promise<Job | undefined> {
    const { store, clock, follower } = this.#parts;
    const inMempool = (txids: Hash[]): boolean => follower().inMempoolAt(txids) !== undefined;
    const record = { look: "", turn: ++this.#turns };
    this.#reviewed.set(found.id, record);
    const reviewed = await store.write(async (tx) => {
      const [height, knownHeight] = this.#heights();
      const job = await lockJob(tx, found.id);
      if (!job) return undefined;
      const spends = await spendsOf(tx.db, job);
      return review(tx, job, { spends, height, knownHeight, inMempool, now: clock.now() });
    });
    record.look = look;
    return reviewed;
  }

  async #race(job: Job, reviewedHeight: number): Promise<void> {
    const { store, secret, clock } = this.#parts;
    const { id, trigger } = job;
    let race = this.#races.get(id);
    if (race?.trigger !== trigger) {
      race?.withdraw();
      const ladder = await loadLadder(store.db, secret, job.rescue_id, trigger);
      race = new Race(this.#parts, trigger, ladder, jobRaceLoader(id, trigger, clock));
      this.#races.set(id, race);
    }
    await race.run(job, this.#estimate, reviewedHeight);
  }
}

/** Stores a fee race in a job's row, for as long as the job is racing against this trigger. */
function jobRaceLoader(id: number, trigger: Hash, clock: Clock): LoadRace {
  return async (tx) => {
    const terms = await lockJob(tx, id);
    if (terms?.state !== "racing" || terms.trigger !== trigger) return undefined;
    let job: Job = terms;
    return {
      terms,
      holder: holderOf(id),
      async amend(changes) {
        job = await amend(tx, job, changes);
      },
      announce: ({ kind, ...step }) =>
        announceRescue(tx, job, { type: `rescue.${kind}`, ...step }, clock.now()),
      async warn(danger) {
        if (danger) job = await warnOnce(tx, job, danger, clock.now());
        else if (job.danger !== null && !CHAIN_DANGERS.some(({ words }) => words === job.danger)) {
          job = await amend(tx, job, { danger: null });
        }
      },
    };
  };
}
