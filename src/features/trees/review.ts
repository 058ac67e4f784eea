import { depthAt } from "../../core/chain/tracker/status.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Tx } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { MAX_RELATIVE_DELAY } from "../../lib/bitcoin/timelocks.ts";
import type { Millis } from "../../lib/clock.ts";
import type { Coin, Step } from "../../lib/planner/index.ts";
import { counted } from "../../lib/text.ts";
import { release } from "../fee-wallet/index.ts";
import { KEPT_FOR, offerOf } from "../rescue/index.ts";
import { announceTree, warn } from "./announcements.ts";
import { lossOf, type TreePosition, treePositionOf } from "./position.ts";
import { amend, holderOf, planner, type TreeRow } from "./trees.ts";

/** A transaction to cold that has yet to confirm. */
export interface Target {
  step: Step;
  /**
   * The transaction whose coins it saves, and the blocks until a thief can spend the first of them.
   */
  trigger: Hash;
  trigger_height: number | null;
  lock_blocks: number;
  inMempool: boolean;
}

export interface Orders {
  /**
   * Whether everything is being pushed to cold. If not, only pushes that were sent already are kept
   * up.
   */
  setOff: boolean;
  /** The transaction that started the push to cold. */
  cause: Hash | null;
  /** Pushes that no source has taken for a long time. */
  refused: Set<Hash>;
}

/** What there is to send, the most urgent first. */
async function targetsOf(
  { tree, position, tip }: TreePosition,
  { setOff, cause, refused }: Orders,
): Promise<Target[]> {
  const { goesCold, parentOf, stepsToCold } = await planner();
  const sent = position.path
    .filter(({ step, depth }) => goesCold(step) && depth === 0)
    .map(({ step }) => step);
  // The hot spend that raised the alarm is left alone, as it may be the owner's payment. Others are
  // raced.
  const contested = position.holdings
    .filter(
      ({ coin, spentBy }) =>
        spentBy?.depth === 0 && (spentBy.txid !== cause || coin.kind !== "shard"),
    )
    .flatMap(({ coin }) => tree.spendersOf(coin).filter(({ kind }) => kind === "cold"));
  // A sweep fails as a whole if one shard has gone unseen. Then each goes by itself as well.
  const fresh = [
    ...stepsToCold(tree, position),
    ...stepsToCold(tree, position, ({ txid }) => !refused.has(txid)),
  ];
  const targets = [...new Set(setOff ? [...sent, ...contested, ...fresh] : sent)].map(
    (step): Target => {
      const first = tree.coin(step.spends[0] as string) as Coin;
      const trigger = parentOf(step);
      // The funding, and any step that only its children prove, are taken to have just confirmed.
      const depth = position.path.find((taken) => taken.step.txid === trigger)?.depth ?? 1;
      return {
        step,
        trigger,
        trigger_height: depth ? tip - depth + 1 : null,
        // A vault has no deadline of its own: opening it only makes shards, which are then pushed.
        lock_blocks: first.kind === "shard" ? first.delay : MAX_RELATIVE_DELAY,
        inMempool: sent.includes(step),
      };
    },
  );
  return targets.sort((a, b) => deadlineOf(a, tip) - deadlineOf(b, tip));
}

const deadlineOf = ({ trigger_height, lock_blocks }: Target, tip: number): number =>
  (trigger_height ?? tip) + lock_blocks;

export interface ChainView {
  secret: Secret;
  /** Above the cursor during a catch-up. */
  knownHeight: number;
  inMempool(txid: Hash): boolean;
  now: Millis;
}

/** Updates a tree to match the chain. Returns the transactions to send. */
export async function review(tx: Tx, treeRow: TreeRow, chainView: ChainView): Promise<Target[]> {
  const located = await treePositionOf(tx.db, chainView.secret, treeRow);
  const pushes = await tx.db
    .selectFrom("tree_pushes")
    .selectAll()
    .where("tree_id", "=", treeRow.id)
    .execute();
  const refused = new Set(pushes.filter((push) => push.refused).map(({ txid }) => txid));
  const targets = await targetsOf(located, {
    setOff: treeRow.state !== "armed",
    cause: treeRow.alarm_txid,
    refused,
  });

  for (const { step, trigger_height } of targets) {
    const key = { tree_id: treeRow.id, txid: step.txid };
    const started_at_depth = depthAt(chainView.knownHeight, trigger_height);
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
    if (child && !chainView.inMempool(child.txid))
      await release(tx, holderOf(treeRow.id, push.txid));
  }

  const late = targets.find((one) => depthAt(located.tip, one.trigger_height) >= one.lock_blocks);
  const current = await conclude(tx, treeRow, located, chainView.now);
  if (late) {
    const words = `The hot key can take what ${late.step.name} would save, and that has not confirmed.`;
    await warn(tx, current, { kind: "deadline", words }, chainView.now);
  }
  return targets;
}

async function conclude(
  tx: Tx,
  treeRow: TreeRow,
  { position, tip }: TreePosition,
  now: Millis,
): Promise<TreeRow> {
  const over =
    position.path.every(({ depth }) => depth !== 0) &&
    position.holdings.every(({ coin, spentBy }) => coin.kind === "cold" || spentBy?.depth);
  if (over && treeRow.state === "pushing") {
    const { cold, spent } = (await planner()).balancesOf(position);
    const lost = lossOf(position);
    const words = [
      lost > 0n && `${counted(lost, "sat")} were lost to spends that nobody announced.`,
      `${counted(cold, "sat")} reached your cold wallet.`,
      spent > lost && `${counted(spent - lost, "sat")} left as announced.`,
    ]
      .filter(Boolean)
      .join(" ");
    const data = { cold: String(cold), spent: String(spent), lost: String(lost) };
    const title = lost > 0n ? "Coins of $ were taken" : undefined;
    await announceTree(tx, treeRow, { type: "tree.secured", title, words, data }, now);
    return amend(tx, treeRow, { state: "secured", settled_height: tip });
  }
  if (!over && treeRow.state === "secured") {
    const words =
      "A block in which they had moved is not on the best chain. Belfry is pushing them again.";
    await announceTree(tx, treeRow, { type: "tree.reorged", words }, now);
    return amend(tx, treeRow, { state: "pushing", settled_height: null, told: "[]" });
  }
  const final = over && tip - (treeRow.settled_height ?? tip) >= KEPT_FOR;
  return final ? amend(tx, treeRow, { state: "closed" }) : treeRow;
}
