import type { Secret } from "../../core/store/secret.ts";
import type { Tx } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { Millis } from "../../lib/clock.ts";
import { counted } from "../../lib/text.ts";
import { release } from "../fee-wallet/index.ts";
import { depthAt, KEPT_FOR, offerOf } from "../rescue/index.ts";
import { announce, warn } from "./announcements.ts";
import { type Standing, standingOf } from "./standing.ts";
import { type Target, targetsOf } from "./targets.ts";
import { amend, type Guarded, holderOf, planner } from "./trees.ts";

export interface Reading {
  secret: Secret;
  /** Above the cursor during a catch-up. */
  knownHeight: number;
  inMempool(txid: Hash): boolean;
  now: Millis;
}

/** Updates a tree to match the chain. Returns the transactions to send. */
export async function review(tx: Tx, guarded: Guarded, reading: Reading): Promise<Target[]> {
  const standing = await standingOf(tx.db, reading.secret, guarded);
  const pushes = await tx.db
    .selectFrom("tree_pushes")
    .selectAll()
    .where("tree_id", "=", guarded.id)
    .execute();
  const refused = new Set(pushes.filter((push) => push.refused).map(({ txid }) => txid));
  const targets = await targetsOf(standing, {
    setOff: guarded.state !== "armed",
    cause: guarded.alarm_txid,
    refused,
  });

  for (const { step, trigger_height } of targets) {
    const key = { tree_id: guarded.id, txid: step.txid };
    const started_at_depth = depthAt(reading.knownHeight, trigger_height);
    const push = pushes.find(({ txid }) => txid === step.txid);
    // A reorg must not delay the fee increases.
    if (push && (push.started_at_depth ?? 0) <= started_at_depth) continue;
    await tx.db
      .insertInto("tree_pushes")
      .values({ ...key, started_at_depth, committed: 0, refused: 0 })
      .onConflict((conflict) =>
        conflict.columns(["tree_id", "txid"]).doUpdateSet({ started_at_depth }),
      )
      .execute();
  }
  for (const push of pushes.filter(({ txid }) => !targets.some(({ step }) => step.txid === txid))) {
    const child = offerOf(push)?.child;
    if (child && !reading.inMempool(child.txid)) await release(tx, holderOf(guarded.id, push.txid));
  }

  const late = targets.find((one) => depthAt(standing.tip, one.trigger_height) >= one.lock_blocks);
  const current = await conclude(tx, guarded, standing, reading.now);
  if (late) {
    const words = `The hot key can take what ${late.step.name} would save, and that has not confirmed.`;
    await warn(tx, current, { kind: "deadline", words }, reading.now);
  }
  return targets;
}

async function conclude(
  tx: Tx,
  guarded: Guarded,
  { position, tip }: Standing,
  now: Millis,
): Promise<Guarded> {
  const over =
    position.path.every(({ depth }) => depth !== 0) &&
    position.holdings.every(({ coin, spentBy }) => coin.kind === "cold" || spentBy?.depth);
  if (over && guarded.state === "pushing") {
    const { cold, spent } = (await planner()).balancesOf(position);
    const others = spent > 0n ? ` ${counted(spent, "sat")} left by other ways.` : "";
    const words = `${counted(cold, "sat")} reached your cold wallet.${others}`;
    const data = { cold: String(cold), spent: String(spent) };
    await announce(tx, guarded, { type: "tree.secured", words, data }, now);
    return amend(tx, guarded, { state: "secured", settled_height: tip });
  }
  if (!over && guarded.state === "secured") {
    const words =
      "A block in which they had moved is not on the best chain. Belfry is pushing them again.";
    await announce(tx, guarded, { type: "tree.reorged", words }, now);
    return amend(tx, guarded, { state: "pushing", settled_height: null, told: "[]" });
  }
  const final = over && tip - (guarded.settled_height ?? tip) >= KEPT_FOR;
  return final ? amend(tx, guarded, { state: "closed" }) : guarded;
}
