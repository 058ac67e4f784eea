import { groupBy } from "../../lib/batches.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { Step } from "../../lib/planner/index.ts";
import { stepText } from "./steps.ts";

/** What is stored of a tree whose signatures are sound. */
export interface CheckedTree {
  funding: Step;
  steps: { txid: Hash; parent: Hash; text: string }[];
  /** Every txid and coin, in a group for each parent. The coins are `txid:vout`. */
  keys: { txids: Hash[]; coins: string[] }[];
  /** The owner's own transactions so far. One that is not in the plan has no kind. */
  expected: { txid: Hash; kind: Step["kind"] | undefined }[];
}

/** It plans and verifies up to 21,000 transactions, so it runs on a thread. */
export async function checkTree(json: unknown): Promise<CheckedTree> {
  const { guardFileOf, guardedTree, parentOf } = await import("../../lib/planner/index.ts");
  const file = guardFileOf(json);
  const { funding, steps } = await guardedTree(file);
  const kinds = new Map(steps.map(({ txid, kind }) => [txid, kind]));
  return {
    funding,
    steps: steps.map((step) => ({ txid: step.txid, parent: parentOf(step), text: stepText(step) })),
    keys: [...groupBy(steps.slice(1), parentOf).values()].map((siblings) => ({
      txids: siblings.map(({ txid }) => txid),
      coins: [...new Set(siblings.flatMap(({ spends }) => spends))],
    })),
    expected: [...new Set(file.expected)].map((txid) => ({ txid, kind: kinds.get(txid) })),
  };
}

export const CHECK_TREE = { url: import.meta.url, work: checkTree };
