import { Loop } from "../../core/scheduler/loop.ts";
import { type Context, type Db, type Tx, takeLock } from "../../core/store/store.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { MINUTE, type Millis } from "../../lib/clock.ts";
import { missingCoins, shortfallsBehindRescues } from "../rescue/index.ts";
import { announceTree } from "./announcements.ts";
import { amend, type TreeRow } from "./trees.ts";

/** Shards ripen one at a time, so a tree needs coins for one push. The next uses the change. */
async function claimantsOf(db: Db, network: NetworkName) {
  const trees = await db
    .selectFrom("trees")
    .selectAll()
    .where((eb) => eb.and({ network, state: "armed" }))
    .orderBy("id")
    .execute();
  const needs = trees.map(({ budget, payer_id }) => ({
    budget: BigInt(budget),
    payerId: payer_id,
  }));
  return { trees, needs };
}

/** The coins that the fee wallet lacks for all rescues and trees, in sats. */
export async function missingFeeCoins(db: Db, network: NetworkName): Promise<bigint[]> {
  return missingCoins(db, network, (await claimantsOf(db, network)).needs);
}

async function staleShortfalls(db: Db, network: NetworkName): Promise<[TreeRow, string | null][]> {
  const { trees, needs } = await claimantsOf(db, network);
  if (trees.length === 0) return [];
  const found = await shortfallsBehindRescues(db, network, needs);
  return trees.flatMap((tree, n): [TreeRow, string | null][] =>
    tree.shortfall === found[n] ? [] : [[tree, found[n] ?? null]],
  );
}

/** Warns of each tree that the fee wallet has ceased to cover. */
export async function reviewFunding(tx: Tx, network: NetworkName, now: Millis): Promise<void> {
  await takeLock(tx, "events");
  for (const [treeRow, shortfall] of await staleShortfalls(tx.db, network)) {
    await amend(tx, treeRow, { shortfall });
    if (shortfall === null || treeRow.shortfall !== null) continue;
    const data = { budget: String(treeRow.budget) };
    await announceTree(tx, treeRow, { type: "tree.underfunded", words: shortfall, data }, now);
  }
}

export function fundingLoop(context: Context, network: NetworkName): Loop {
  const { store, clock } = context;
  return new Loop(context, {
    purpose: `check the fee wallet for trees on ${network}`,
    period: () => MINUTE,
    async step() {
      if ((await staleShortfalls(store.db, network)).length === 0) return;
      await store.write((tx) => reviewFunding(tx, network, clock.now()));
    },
  });
}
