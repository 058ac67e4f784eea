// A rescue that another tower also runs: what ours hands over, and how one that was handed to us is run.
import type { Secret } from "../../core/store/secret.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { yieldIfBusy } from "../../lib/batches.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { Millis } from "../../lib/clock.ts";
import { announceRescue, warnOfFeesAfresh } from "./announcements.ts";
import { arm, disarm, type Plan } from "./arming.ts";
import { RESCUE_FILE_VERSION } from "./file.ts";
import { amend, currentJob, ENDED, jobsOf, type Rescue, rescueById, type State } from "./jobs.ts";
import { loadLadder } from "./ladder.ts";

async function triggersOf(db: Db, rescueId: number): Promise<Hash[]> {
  const ladders = db.selectFrom("ladders").select("trigger_txid").where("rescue_id", "=", rescueId);
  return (await ladders.orderBy("trigger_txid").execute()).map(({ trigger_txid }) => trigger_txid);
}

/** An armed rescue as a file of the Rewind app's, with only the fields that Belfry reads. */
export async function fileOfRescue(
  db: Db,
  secret: Secret,
  { id, network }: Rescue,
): Promise<{ triggers: Hash[]; text: string }> {
  const triggers = await triggersOf(db, id);
  const rescueTxMap: Record<Hash, object[]> = {};
  for (const trigger of triggers) {
    const rungs = await loadLadder(db, secret, id, trigger);
    rescueTxMap[trigger] = rungs.map(({ raw, fee }) => ({
      txHex: raw.toString("hex"),
      fee: Number(fee),
    }));
    await yieldIfBusy();
  }
  return {
    triggers,
    text: JSON.stringify({ version: RESCUE_FILE_VERSION, networkId: network, rescueTxMap }),
  };
}

export async function vaultOfRescue(
  db: Db,
  id: number,
): Promise<{ watchId: number; triggers: Hash[] } | undefined> {
  const rescue = await rescueById(db, id);
  return rescue && { watchId: rescue.vault_id, triggers: await triggersOf(db, id) };
}

export async function stateOfRescue(db: Db, id: number): Promise<State | "armed"> {
  return (await jobsOf(db, id))[0]?.state ?? "armed";
}

/** Its signatures are verified later, as the race must not wait for that. Returns its id. */
export async function armForOwner(
  tx: Tx,
  { payer, ...rest }: { secret: Secret; now: Millis; payer: { id: number; workspace_id: number } },
  plan: Plan,
): Promise<number> {
  const caller = { workspaceId: payer.workspace_id, account: payer };
  return (await arm(tx, { ...rest, caller, spent: 0 }, plan, undefined)).id;
}

export async function disarmForOwner(tx: Tx, id: number, now: Millis): Promise<void> {
  const rescue = await rescueById(tx.db, id);
  if (!rescue) return;
  const alertId = await disarm(tx, rescue, now);
  const words = "This partner tower no longer rescues these coins.";
  await announceRescue(tx, rescue, { type: "rescue.disarmed", words, alertId }, now);
}

/** What the rescue's owner has decided elsewhere. */
export interface Directions {
  policy: Rescue["policy"];
  waitBlocks: number;
  budget: number;
  /** Who gives them. Only they can take back a stand-down of their own. */
  by: string;
  /** The first opening before that time, and above that height, is the owner's. It may have lapsed. */
  standDown: { until: Millis; above: number; by: string } | undefined;
  /** A decision about an opening. With `coversBumps`, it is about whichever is under way. */
  opening: { verdict: "stand-down" | "go"; trigger: Hash; coversBumps: boolean } | undefined;
}

/** Takes back the stand-down of the opening under way, if one of `among` made it. */
export async function resumeStoodBy(
  tx: Tx,
  id: number,
  among: string[],
  now: Millis,
): Promise<void> {
  const job = await currentJob(tx.db, id);
  if (job?.state !== "stood-down" || !among.includes(job.verdict_by ?? "")) return;
  const changes = {
    state: "waiting",
    verdict: null,
    verdict_by: null,
    dropped_txid: null,
  } as const;
  await announceRescue(tx, await amend(tx, job, changes), { type: "rescue.resumed" }, now);
}

/**
 * Gives the opening its owner's verdict. One that names its trigger holds even while our own sources
 * lack that trigger, since the owner's may have it. Returns whether ours have it.
 */
export async function decide(
  tx: Tx,
  id: number,
  { by, standDown, opening }: Pick<Directions, "by" | "standDown" | "opening">,
  now: Millis,
): Promise<boolean> {
  const job = await currentJob(tx.db, id);
  if (!job) return false;
  const isSeen = job.spend !== "missing";
  if (ENDED.includes(job.state) || job.started_at_depth !== null) return isSeen;
  const isMeant = opening && (opening.trigger === job.trigger || (opening.coversBumps && isSeen));
  const verdict = isMeant ? opening.verdict : undefined;
  const isExpected =
    isSeen &&
    standDown &&
    now < standDown.until &&
    (job.trigger_height ?? Infinity) > standDown.above;
  if (verdict === "go") {
    await amend(tx, job, { state: "waiting", verdict, verdict_by: by });
  } else if ((verdict === "stand-down" || isExpected) && job.verdict !== "stand-down") {
    const stood = await amend(tx, job, {
      state: "stood-down",
      verdict: "stand-down",
      verdict_by: isExpected ? standDown.by : by,
      danger: null,
    });
    await announceRescue(tx, stood, { type: "rescue.stood_down" }, now);
  }
  return isSeen;
}

/** Brings a rescue in line with its owner's directions. Returns whether its vault is being opened. */
export async function follow(
  tx: Tx,
  id: number,
  directions: Directions,
  now: Millis,
): Promise<boolean> {
  const rescue = await rescueById(tx.db, id);
  if (!rescue) return false;
  const { by, standDown, opening } = directions;
  const isOpening = await decide(tx, id, directions, now);
  if (!standDown && !opening) await resumeStoodBy(tx, id, [by], now);
  const ahead = isOpening ? undefined : standDown;
  const changes = {
    policy: directions.policy,
    wait_blocks: Math.min(directions.waitBlocks, rescue.lock_blocks - 1),
    budget: rescue.anchored ? directions.budget : 0,
    expected_until: ahead?.until ?? null,
    expected_above: ahead?.above ?? null,
    expected_by: ahead?.by ?? null,
  };
  await tx.db.updateTable("rescues").set(changes).where("id", "=", id).execute();
  if (changes.budget > rescue.budget) await warnOfFeesAfresh(tx, rescue);
  tx.announce("rescues");
  return isOpening;
}
