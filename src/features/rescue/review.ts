import { depthAt } from "../../core/chain/tracker/status.ts";
import type { Tx } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { Millis } from "../../lib/clock.ts";
import { release } from "../fee-wallet/index.ts";
import {
  announceRescue,
  CHAIN_DANGERS,
  DEADLINE,
  type Step,
  THIEF,
  warnOnce,
} from "./announcements.ts";
import {
  amend,
  ENDED,
  holderOf,
  type Job,
  type Rescue,
  rescueById,
  type State,
  useStandDown,
} from "./jobs.ts";
import { type Danger, offerOf } from "./race-record.ts";
import type { Spends } from "./spends.ts";
import { isOver, stateOf } from "./standing.ts";
import { CHILD_GRACE } from "./timing.ts";

const OUTCOMES: Partial<Record<State, Step["type"]>> = {
  rescued: "rescue.confirmed",
  released: "rescue.released",
  lost: "rescue.lost",
};

/** The chain, as far as one job is concerned. */
export interface ChainView {
  spends: Spends;
  height: number;
  /** Above `height` during a catch-up, which a rescue must not wait for. */
  knownHeight: number;
  inMempool(txids: Hash[]): boolean;
  now: Millis;
}

/** Updates a job to match the chain, and announces what changed. */
export async function review(tx: Tx, before: Job, chainView: ChainView): Promise<Job> {
  const { spends, height, knownHeight, now } = chainView;
  const over = isOver(before, spends, height);
  // A newer alert's job has taken over.
  if (over && !spends.ending && before.superseded_at !== null) return close(tx, before, now);
  const depth = depthAt(knownHeight, before.trigger_height);
  let job = (await expectReturn(tx, before, now)) ?? (await checkStandDown(tx, before, now));
  job = await move(tx, job, stateOf(job, spends, depth), chainView);
  // A reorg, or a source that overstated its height, must not delay the fee increases.
  if ((job.started_at_depth ?? 0) > depth) job = await amend(tx, job, { started_at_depth: depth });
  const danger = dangerOf(job, chainView);
  const shown = CHAIN_DANGERS.find(({ words }) => words === job.danger);
  if (danger && danger !== shown) job = await warnOnce(tx, job, danger, now);
  if (shown && !danger) job = await amend(tx, job, { danger: null });
  const child = offerOf(job)?.child;
  const lingers =
    child && chainView.inMempool([child.txid]) && depthAt(height, job.spend_height) <= CHILD_GRACE;
  if (child && job.state !== "racing" && !lingers) await release(tx, holderOf(job.id));
  if (!over) return job;
  if (spends.ending) await announceRescue(tx, job, { type: "rescue.closed" }, now);
  return close(tx, job, now);
}

async function move(
  tx: Tx,
  before: Job,
  state: State,
  { spends: { ending }, height, knownHeight, now }: ChainView,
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
    await announceRescue(tx, job, { type: "rescue.reorged", words }, now);
  }
  if (starts) await announceRescue(tx, job, { type: "rescue.started" }, now);
  const type = OUTCOMES[state];
  if (type && ending && moved) {
    const { txid, height: blockHeight } = ending;
    // Only good news may wait for confirmations.
    const block = ending.ours
      ? { height: blockHeight, confirmations: depthAt(height, blockHeight) }
      : undefined;
    await announceRescue(
      tx,
      job,
      { type, words: `Transaction: ${txid}`, data: { txid, blockHeight }, block },
      now,
    );
  }
  return job;
}

function dangerOf(job: Job, { spends, height, inMempool }: ChainView): Danger | undefined {
  if (job.state !== "waiting" && job.state !== "racing") return undefined;
  if (inMempool(spends.strangers)) return THIEF;
  return depthAt(height, job.trigger_height) >= job.lock_blocks ? DEADLINE : undefined;
}

/** A stand-down that was made while the trigger was gone covers its return, as it would a new opening. */
async function expectReturn(tx: Tx, job: Job, now: Millis): Promise<Job | undefined> {
  const wasGone = job.state === "dormant" || job.dropped_txid !== null;
  if (!wasGone || job.spend === "missing" || job.started_at_depth !== null) return undefined;
  const rescue = (await rescueById(tx.db, job.rescue_id)) as Rescue;
  const isLater = (job.trigger_height ?? Infinity) > (rescue.expected_above ?? 0);
  if (!isLater || now >= (rescue.expected_until ?? 0)) return undefined;
  return amend(tx, job, { ...(await useStandDown(tx, rescue)), dropped_txid: null, danger: null });
}

/** An alert outlasts a short absence of its trigger. A stand-down does only if the same one returns. */
async function checkStandDown(tx: Tx, job: Job, now: Millis): Promise<Job> {
  if (job.verdict !== "stand-down") return job;
  const dropped_txid = job.spend === "missing" ? (job.dropped_txid ?? job.trigger) : null;
  if (dropped_txid === job.dropped_txid) return job;
  if (dropped_txid || job.dropped_txid === job.trigger) return amend(tx, job, { dropped_txid });
  const resumed = await amend(tx, job, {
    dropped_txid,
    state: "waiting",
    verdict: null,
    verdict_by: null,
  });
  const words = "The opening that was stood down had gone, and this is another transaction.";
  await announceRescue(tx, resumed, { type: "rescue.resumed", words }, now);
  return resumed;
}

async function close(tx: Tx, job: Job, now: Millis): Promise<Job> {
  await release(tx, holderOf(job.id));
  return amend(tx, job, {
    closed_at: now,
    ...(!ENDED.includes(job.state) && { state: "dormant" }),
  });
}
