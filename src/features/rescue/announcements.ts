import { z } from "zod";
import { type RaisedEvent, raise } from "../../core/alerts/index.ts";
import type { EventType } from "../../core/delivery/event-types.ts";
import { EVENT_KINDS } from "../../core/delivery/event-types.ts";
import { parseColumn } from "../../core/store/columns.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import type { Millis } from "../../lib/clock.ts";
import { oneLine } from "../../lib/text.ts";
import { amend, currentJob, type Job, type Rescue } from "./jobs.ts";
import type { Danger } from "./race-record.ts";
import { remarkNow } from "./remarks.ts";

type RescueEvent = Extract<EventType, `rescue.${string}`>;

/** `$` is the vault's name. */
const TITLES: Record<RescueEvent, string> = {
  "rescue.armed": "The rescue of $ is armed",
  "rescue.changed": "The terms of the rescue of $ were changed",
  "rescue.disarmed": "The rescue of $ was disarmed",
  "rescue.stood_down": "The rescue of $ was stood down",
  "rescue.resumed": "The stand-down for $ is over",
  "rescue.underfunded": "The fee wallet could not cover the rescue of $",
  "rescue.ordered": "The rescue of $ was ordered",
  "rescue.started": "The rescue of $ has begun",
  "rescue.broadcast": "The rescue of $ is in the mempool",
  "rescue.bumped": "The rescue of $ pays more",
  "rescue.rejected": "An attempt to rescue $ was turned away",
  "rescue.evicted": "The rescue of $ has left the mempool",
  "rescue.endangered": "The rescue of $ is in danger",
  "rescue.confirmed": "The coins of $ are rescued",
  "rescue.reorged": "The coins of $ are in play again",
  "rescue.lost": "The coins of $ were taken",
  "rescue.released": "The coins of $ were withdrawn",
  "rescue.closed": "The outcome for $ is final",
};

export interface Step {
  type: RescueEvent;
  /** The message's first paragraph. For a job, the countdown follows it. */
  words?: string;
  data?: Record<string, unknown>;
  /** The alert whose timeline shows this event. A job has its own, and needs none. */
  alertId?: number | null;
  /** The block that it is about, for endpoints that wait for confirmations. */
  block?: { height: number; confirmations: number };
}

/** Records an event of a rescue. A job's event appears on its alert's timeline. */
export async function announceRescue(
  tx: Tx,
  subject: Rescue | Job,
  step: Step,
  now: Millis,
): Promise<void> {
  await raise(tx, [await rescueEventOf(tx.db, subject, step, now)]);
}

export async function rescueEventOf(
  db: Db,
  subject: Rescue | Job,
  step: Step,
  now: Millis,
): Promise<RaisedEvent> {
  const { name, network, workspace_id: workspaceId, vault_id: vaultId } = subject;
  const { type, words, block } = step;
  const job = "alert_id" in subject ? subject : undefined;
  const { summary, ...countdown } = job
    ? await remarkNow(db, job)
    : { summary: "", rescueId: subject.id };
  const alertId = job?.alert_id ?? step.alertId ?? null;
  const title = TITLES[type].replace("$", () => `“${oneLine(name)}”`);
  const body = [words, summary].filter(Boolean).join("\n\n");
  const data = {
    ...countdown,
    vaultId,
    name,
    network,
    alertId,
    triggerTxid: job?.trigger,
    ...step.data,
  };
  // Only a warning has a subject, which makes it repeat.
  const subjectId = EVENT_KINDS[type].warning ? (alertId ?? subject.id) : undefined;
  return { type, at: now, network, workspaceId, alertId, title, body, data, block, subjectId };
}

export const THIEF: Danger = {
  kind: "thief",
  words: "A transaction that is not in the rescue file is spending the coins.",
};
export const DEADLINE: Danger = {
  kind: "deadline",
  words: "The vault's delay is over, and the rescue has not confirmed.",
};

/** The dangers that are read from the chain. A successful broadcast does not clear them. */
export const CHAIN_DANGERS = [THIEF, DEADLINE];

const dangerKinds = z.array(z.string());

/** The kinds of danger that have been announced. */
export function announcedDangers({ told }: { told: string }, column: string): string[] {
  return parseColumn(dangerKinds, told, column);
}

/** Stores the danger, and announces each kind only once. */
export async function warnOnce(tx: Tx, job: Job, danger: Danger, now: Millis): Promise<Job> {
  const { kind, words } = danger;
  const told = announcedDangers(job, "rescue_jobs.told");
  if (told.includes(kind)) return amend(tx, job, { danger: words });
  const warned = await amend(tx, job, {
    danger: words,
    told: JSON.stringify([...told, kind]),
  });
  await announceRescue(tx, warned, { type: "rescue.endangered", words, data: { kind } }, now);
  return warned;
}

/** `told`, as it is after a budget was raised: a warning that the new one is too low would be news. */
export function withoutFees(told: string[]): string {
  return JSON.stringify(told.filter((kind) => kind !== "fees"));
}

export async function warnOfFeesAfresh(tx: Tx, { id }: Rescue): Promise<void> {
  const job = await currentJob(tx.db, id);
  if (job) await amend(tx, job, { told: withoutFees(announcedDangers(job, "rescue_jobs.told")) });
}
