import { confirmationIn, depthAt, tipHeightOf } from "../../core/chain/tracker/status.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import { totalOf } from "../../lib/bitcoin/fees.ts";
import type { Move, Position, Tree } from "../../lib/planner/index.ts";
import { Steps } from "./steps.ts";
import { planner, spentCoins, type TreeRow } from "./trees.ts";

/** Where a tree's coins are, by what the tower has seen. Depths are counted from `tip`. */
export interface TreePosition {
  tree: Tree;
  position: Position;
  tip: number;
}

/** The moves that are on the best chain or in a mempool. */
async function movesOf(db: Db, { id, network }: TreeRow): Promise<{ moves: Move[]; tip: number }> {
  const tip = await tipHeightOf(db, network);
  const depths = new Map<string, number>();
  const sightings = db.selectFrom("tree_sightings").selectAll().where("tree_id", "=", id);
  for (const { txid, block_hash: hash, height } of await sightings.execute()) {
    const confirmed = await confirmationIn(db, network, { hash, height });
    if (confirmed) depths.set(txid, depthAt(tip, confirmed.block.height));
  }
  const rows = await db
    .selectFrom("tree_moves")
    .selectAll()
    .where("tree_id", "=", id)
    .orderBy("txid")
    .execute();
  const moves = rows
    .filter(({ txid, pending }) => pending || depths.has(txid))
    .map(({ txid, coins, standing }) => ({
      txid,
      spends: spentCoins(coins),
      depth: depths.get(txid) ?? 0,
      isUnannounced: standing === "unexpected",
    }));
  return { moves, tip };
}

/** It follows from the stored facts alone, so no restart or reorg can leave it wrong. */
export async function treePositionOf(
  db: Db,
  secret: Secret,
  treeRow: TreeRow,
): Promise<TreePosition> {
  const { goesCold, makerOf, positionOf } = await planner();
  const { moves, tip } = await movesOf(db, treeRow);
  const tree = await new Steps(db, secret, treeRow).around(
    moves.flatMap(({ txid, spends }) => [txid ?? "", ...spends.map(makerOf)]),
  );
  // Sources' mempools may disagree. While one holds a push, we keep sending it until a block
  // decides.
  const rank = ({ txid, depth }: Move): number => {
    const step = tree.step(txid ?? "");
    // Of blocks that disagree, the later was scanned, and the earlier is only a source's word.
    return depth || tip + (step && goesCold(step) ? 2 : 3);
  };
  return {
    tree,
    position: positionOf(
      tree,
      moves.toSorted((a, b) => rank(a) - rank(b)),
    ),
    tip,
  };
}

/** The sats that left the tree by confirmed spends which nobody announced. */
export function lossOf({ holdings }: Position): bigint {
  const taken = holdings.filter(
    ({ coin, spentBy }) => coin.kind !== "cold" && spentBy?.isUnannounced && spentBy.depth,
  );
  return totalOf(taken.map(({ coin }) => coin));
}
