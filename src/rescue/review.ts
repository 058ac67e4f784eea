import type { Millis } from "../base/clock.ts";
import type { Hash } from "../bitcoin/bytes.ts";
import { release } from "../fee-wallet/index.ts";
import type { Tx } from "../store/store.ts";
import { announce, type Danger, hasTold, type Step, warn } from "./announcements.ts";
import { amend, currentJob, ENDED, holderOf, type Job, offerOf, type State } from "./jobs.ts";
import type { Spends } from "./spends.ts";
import { isOver, stateOf } from "./standing.ts";
import { depthAt } from "./timing.ts";

/** A child that its parent confirmed without keeps its coins for this long, as it may well follow. */
const CHILD_GRACE = 6;

const OUTCOMES: Partial<Record<State, Step["type"]>> = {
  rescued: "rescue.confirmed",
  released: "rescue.released",
  lost: "rescue.lost",
};

/** The chain, as far as one job is concerned. */
export interface Reading {
  spends: Spends;
  height: number;
  /** Above `height` during a catch-up, which a rescue must not wait for. */
  knownHeight: number;
  inMempool(txids: Hash[]): boolean;
  now: Millis;
}

/** Brings a job into line with the chain, and tells what that changed. */
export async function review(tx: Tx, before: Job, reading: Reading): Promise<Job> {
  const { spends, height, knownHeight, now } = reading;
  const over = isOver(before, spends, height);
  // A newer alert's job has taken over.
  if (over && !spends.ending && before.superseded_at !== null) return close(tx, before, now);
  const depth = depthAt(knownHeight, before.trigger_height);
  let job = await move(tx, before, stateOf(before, spends, depth), reading);
  const danger = dangerOf(job, reading);
  if (danger && !hasTold(job, danger)) job = await warn(tx, job, danger, now);
  const child = offerOf(job)?.child;
  const lingers =
    child && reading.inMempool([child.txid]) && depthAt(height, job.spend_height) <= CHILD_GRACE;
  if (child && job.state !== "racing" && !lingers) await letGo(tx, job);
  if (!over) return job;
  if (spends.ending) await announce(tx, job, { type: "rescue.closed" }, now);
  return close(tx, job, now);
}

async function move(
  tx: Tx,
  before: Job,
  state: State,
  { spends: { ending }, height, knownHeight, now }: Reading,
): Promise<Job> {
  const place = { spend_txid: ending?.txid ?? null, spend_height: ending?.height ?? null };
  const moved =
    place.spend_txid !== before.spend_txid || place.spend_height !== before.spend_height;
  if (state === before.state && !moved) return before;
  const starts = state === "racing" && before.started_at_depth === null;
  const undone = moved && ENDED.includes(before.state);
  const job = await amend(tx, before, {
    state,
    ...place,
    danger: null,
    ...(starts && { started_at_depth: depthAt(knownHeight, before.trigger_height) }),
    ...(undone && { told: "[]" }),
  });
  if (undone) {
    const words = `Block ${before.spend_height}, in which they had moved, is not on the best chain.`;
    await announce(tx, job, { type: "rescue.reorged", words }, now);
  }
  if (starts) await announce(tx, job, { type: "rescue.started" }, now);
  const type = OUTCOMES[state];
  if (type && ending && moved) {
    const { txid, height: blockHeight } = ending;
    // Only good news may wait for confirmations.
    const block = ending.ours
      ? { height: blockHeight, confirmations: depthAt(height, blockHeight) }
      : undefined;
    await announce(
      tx,
      job,
      { type, words: `Transaction: ${txid}`, data: { txid, blockHeight }, block },
      now,
    );
  }
  return job;
}

function dangerOf(job: Job, { spends, height, inMempool }: Reading): Danger | undefined {
  if (job.state !== "waiting" && job.state !== "racing") return undefined;
  if (inMempool(spends.strangers)) {
    return {
      kind: "thief",
      words: "A transaction that is not in the rescue file is spending the coins.",
    };
  }
  if (depthAt(height, job.trigger_height) < job.lock_blocks) return undefined;
  return {
    kind: "deadline",
    words: "The vault's delay is over, and the rescue has not confirmed.",
  };
}

/** Frees the rescue's fee coins, unless a later job has them now. */
async function letGo(tx: Tx, job: Job): Promise<void> {
  const current = await currentJob(tx.db, job.rescue_id);
  if (current?.id === job.id || !current?.offer) await release(tx, holderOf(job.rescue_id));
}

async function close(tx: Tx, job: Job, now: Millis): Promise<Job> {
  await letGo(tx, job);
  return amend(tx, job, {
    closed_at: now,
    ...(!ENDED.includes(job.state) && { state: "dormant" }),
  });
}
