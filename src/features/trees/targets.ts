import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { MAX_RELATIVE_DELAY } from "../../lib/bitcoin/timelocks.ts";
import type { Coin, Step } from "../../lib/planner/index.ts";
import type { TreePosition } from "./position.ts";
import { planner } from "./trees.ts";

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
export async function targetsOf(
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
