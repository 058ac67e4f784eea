import { inBatches } from "../batches.ts";
import { type Outpoint, outpointNamed } from "../bitcoin/transaction.ts";
import { type Move, type Position, positionOf } from "./position.ts";
import { type Step, type Tree, voutOf } from "./tree.ts";

interface Located {
  txid: string | null;
  block: { height: number } | undefined;
}

/** What `survey` needs of a source: `unspent` from a node, or the other two from an indexer. */
interface Source {
  tip(): Promise<{ height: number; syncingTo?: number | undefined }>;
  unspent?(outputs: Outpoint[]): Promise<(number | undefined)[]>;
  locate?(txid: string): Promise<Located | undefined>;
  outspends?(txid: string, vouts: number[]): Promise<(Located | undefined)[]>;
}

/** Follows the coins down from the funding, with one request for each transaction on the way. */
async function movesFromOutspends(
  tree: Tree,
  source: Source,
  tip: number,
): Promise<Move[] | undefined> {
  const depthOf = (block: { height: number } | undefined): number =>
    block ? Math.max(tip - block.height + 1, 1) : 0;
  const funded = await source.locate?.(tree.funding.txid);
  if (!funded) return undefined;
  const moves: Move[] = [{ txid: tree.funding.txid, spends: [], depth: depthOf(funded.block) }];
  const taken = new Set([tree.funding]);
  for (const { txid, coins } of taken) {
    const vouts = coins.map(({ outpoint }) => voutOf(outpoint));
    const outspends = (await source.outspends?.(txid, vouts)) ?? [];
    for (const coin of coins) {
      const spend = outspends[voutOf(coin.outpoint)];
      if (!spend) continue;
      moves.push({ txid: spend.txid, spends: [coin.outpoint], depth: depthOf(spend.block) });
      const next = tree.spendersOf(coin).find((step) => step.txid === spend.txid);
      if (next) taken.add(next);
    }
  }
  return moves;
}

/** A node has only its UTXO set. Any unspent output, even an anchor, proves the steps before it. */
async function movesFromUtxos(tree: Tree, source: Source): Promise<Move[] | undefined> {
  const depths = new Map<string, number>();
  const probe = (outpoints: string[]): Promise<unknown> =>
    inBatches(outpoints, async (batch) => {
      const found = (await source.unspent?.(batch.map(outpointNamed))) ?? [];
      for (const [n, depth] of found.entries())
        if (depth !== undefined) depths.set(batch[n] as string, depth);
      return [];
    });
  const outputsOf = ({ txid, coins, anchor }: Step): string[] => [
    ...coins.map(({ outpoint }) => outpoint),
    ...(anchor === undefined ? [] : [`${txid}:0`]),
  ];
  await probe([tree.root.outpoint]);
  if (depths.size === 0) await probe(tree.steps.flatMap(outputsOf));
  const moves = tree.steps.flatMap((step): Move[] => {
    const depth = outputsOf(step)
      .map((outpoint) => depths.get(outpoint))
      .find((one) => one !== undefined);
    return depth === undefined
      ? []
      : [{ txid: step.txid, spends: step === tree.funding ? [] : step.spends, depth }];
  });
  if (moves.length === 0) return undefined;
  const gone = positionOf(tree, moves).holdings.filter(({ coin }) => !depths.has(coin.outpoint));
  return [
    ...moves,
    ...gone.map(({ coin }) => ({ txid: null, spends: [coin.outpoint], depth: undefined })),
  ];
}

/** Asks one source where a tree's coins are. Undefined if it shows no trace of them. */
export async function survey(
  tree: Tree,
  source: Source,
): Promise<{ height: number; position: Position | undefined }> {
  if (!source.unspent && !source.outspends) throw new Error("it cannot be asked where coins are");
  const { height, syncingTo } = await source.tip();
  if (syncingTo !== undefined)
    throw new Error(`it is still syncing, at block ${height} of ${syncingTo}`);
  const moves = await (source.unspent
    ? movesFromUtxos(tree, source)
    : movesFromOutspends(tree, source, height));
  return { height, position: moves && positionOf(tree, moves) };
}
