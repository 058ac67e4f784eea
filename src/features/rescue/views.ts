import { z } from "zod";
import { type Caller, seen } from "../../core/accounts/index.ts";
import { eventView } from "../../core/delivery/event.ts";
import { timelineOf } from "../../core/delivery/events.ts";
import { networkName, oneOf, time } from "../../core/http/fields.ts";
import { type Check, checkView } from "../../core/protection/check.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import type { Clock } from "../../lib/clock.ts";
import { counted } from "../../lib/text.ts";
import { MOST_COUNTED, openAlertsOf, remarkView } from "../vaults/index.ts";
import { ceilingAt, checksOf, withdrawalNotice } from "./checks.ts";
import { type Job, jobsOf, type Rescue } from "./jobs.ts";
import { offerOf } from "./race-record.ts";
import { remarkNow } from "./remarks.ts";
import { waitOf } from "./standing.ts";
import { rounded, type Summary, summaryView } from "./summary.ts";
import { SHORTEST_RACE } from "./timing.ts";

export const policy = oneOf(["deadline", "immediate", "manual"]);

const openingView = remarkView.omit({ rescueId: true }).extend({
  alertId: z.int(),
  triggerTxid: z.string(),
  txid: z.string().nullable().describe("The coins' spend in a block, or else the latest attempt"),
  childTxid: z.string().nullable(),
  fee: z.string().nullable().describe("What the latest attempt pays, with its child"),
  feeRate: z.number().nullable(),
  blockHeight: z.int().nullable(),
  timeline: z.array(eventView),
});

export const rescueView = summaryView.extend({
  id: z.int(),
  name: z.string(),
  network: networkName,
  workspaceId: z.int(),
  vaultId: z.int().describe("The vault that watches its triggers"),
  status: z.enum(["armed", ...remarkView.shape.state.options]),
  policy,
  lockBlocks: z.int(),
  waitBlocks: z.int().describe("The trigger's confirmations at which `deadline` sends the rescue"),
  anchored: z.boolean().describe("Whether the fee wallet can pay for it"),
  budget: z.string().describe("The most that the fee wallet pays for it, in sats"),
  standDownUntil: time.nullable().describe("The next opening is left alone, if it comes by then"),
  feeCeiling: z
    .number()
    .nullable()
    .describe("The most that it can pay, in sat/vB, whichever trigger is used"),
  warnings: z.array(z.string()),
  checks: z.array(checkView).describe("Whether it would go, relay and win"),
  withdrawalNotice: z.string().nullable().describe("What it means for the owner's own withdrawal"),
  opening: openingView.nullable().describe("The latest"),
  createdAt: time,
});

export type RescueView = z.infer<typeof rescueView>;

export function visibleRescues(db: Db, { visibility }: Pick<Caller, "visibility">) {
  const all = db.selectFrom("rescues").selectAll();
  return visibility === "all" ? all : all.where("workspace_id", "=", visibility);
}

export async function findRescue(db: Db, caller: Caller, id: number): Promise<Rescue> {
  return seen(
    caller,
    "rescue",
    await visibleRescues(db, caller).where("id", "=", id).executeTakeFirst(),
  );
}

function warningsOf(
  rescue: Rescue,
  { destinations, rescueCount, triggerCount }: Summary,
  checks: Check[],
): string[] {
  const faults = checks.filter(
    ({ topic, state }) => (topic === "file" || topic === "ceiling") && state === "failed",
  );
  const race = rescue.lock_blocks - (waitOf(rescue) ?? 0);
  return [
    rescue.shortfall,
    destinations.length > 1 &&
      `It pays ${destinations.length} different addresses. Check that each is yours.`,
    race < SHORTEST_RACE &&
      `It would have only ${counted(race, "block")} before a thief could spend.`,
    !rescue.anchored &&
      rescueCount === triggerCount &&
      "It has one fee and no anchor, so it cannot be bumped.",
    ...faults.map(({ reason }) => reason),
  ].filter((warning) => typeof warning === "string");
}

async function viewOpening(db: Db, caller: Caller, job: Job): Promise<RescueView["opening"]> {
  const last = offerOf(job);
  const offer =
    last?.trigger === job.trigger && (job.spend_txid ?? last.rung) === last.rung ? last : undefined;
  return {
    ...(await remarkNow(db, job)),
    alertId: job.alert_id,
    triggerTxid: job.trigger,
    txid: job.spend_txid ?? offer?.rung ?? null,
    childTxid: offer?.child?.txid ?? null,
    fee: offer?.fee ?? null,
    feeRate: offer ? rounded(offer.rate) : null,
    blockHeight: job.spend_height,
    timeline: await timelineOf(db, caller.visibility, [job.alert_id]),
  };
}

export async function viewRescue(
  db: Db,
  { secret, clock }: { secret: Secret; clock: Clock },
  caller: Caller,
  rescue: Rescue,
): Promise<RescueView> {
  const { id, name, network, policy, expected_until } = rescue;
  const summary = secret.unsealJson("rescues.summary_sealed", rescue, summaryView);
  const [checks, ceiling] = [checksOf(rescue, summary, clock.now()), ceilingAt(rescue)];
  const [job] = await jobsOf(db, id);
  const opening =
    job && !(job.closed_at && job.state === "dormant") ? await viewOpening(db, caller, job) : null;
  return {
    ...{ id, name, network, policy, ...summary },
    workspaceId: rescue.workspace_id,
    vaultId: rescue.vault_id,
    status: opening?.state ?? "armed",
    lockBlocks: rescue.lock_blocks,
    waitBlocks: rescue.wait_blocks,
    anchored: rescue.anchored === 1,
    budget: String(rescue.budget),
    standDownUntil: (expected_until ?? 0) > clock.now() ? expected_until : null,
    feeCeiling: ceiling === undefined ? null : rounded(ceiling),
    warnings: warningsOf(rescue, summary, checks),
    checks,
    withdrawalNotice: withdrawalNotice(rescue),
    opening,
    createdAt: rescue.created_at,
  };
}

export const tallyView = z.object({
  armed: z.int(),
  underfunded: z.int(),
  undecided: z.int().describe("Being opened, and neither stood down nor rescued yet"),
  rescued: z.int().describe("Within the last 288 blocks"),
  lost: z.int().describe("Likewise"),
  unanswered: z.int().describe("Open alerts whose coins have been rescued"),
});

export async function tallyOf(db: Db, caller: Caller): Promise<z.infer<typeof tallyView>> {
  const rescues = visibleRescues(db, caller).clearSelect();
  const armed = await rescues.select("shortfall").limit(MOST_COUNTED).execute();
  const jobs = await rescues
    .innerJoin("rescue_jobs", "rescue_id", "rescues.id")
    .innerJoin("alerts", "alerts.id", "alert_id")
    .select(["state", "txid"])
    .where("closed_at", "is", null)
    .execute();
  const saved = new Set(jobs.filter(({ state }) => state === "rescued").map(({ txid }) => txid));
  // A phone's alert for the same trigger is about the same coins.
  const open = saved.size > 0 ? await openAlertsOf(db, caller).limit(MOST_COUNTED).execute() : [];
  const count = (...states: Job["state"][]): number =>
    jobs.filter(({ state }) => states.includes(state)).length;
  return {
    armed: armed.length,
    underfunded: armed.filter(({ shortfall }) => shortfall).length,
    undecided: count("waiting", "racing"),
    rescued: count("rescued"),
    lost: count("lost"),
    unanswered: open.filter(({ txid }) => saved.has(txid)).length,
  };
}
