import type { Hash } from "../bitcoin/bytes.ts";
import { type Coin, goesCold, type Step, type Tree } from "./tree.ts";

/** A transaction that is in a block or a mempool, and that makes or spends coins of a tree. */
export interface Move {
  /** Null if the source can only tell that the coins are gone. */
  txid: Hash | null;
  spends: string[];
  /** Its confirmations, if they are known. */
  depth: number | undefined;
  /** Set by a tower, for a move that its owner did not announce. */
  isUnannounced?: boolean;
}

/** A coin that no planned transaction has spent. */
export interface Holding {
  coin: Coin;
  depth: number | undefined;
  /** Set if a transaction outside the plan has spent it. */
  spentBy: Move | undefined;
}

export interface Position {
  /** The steps that were taken, each after its parent. */
  path: { step: Step; depth: number | undefined }[];
  holdings: Holding[];
}

/** Where a funded tree's coins are. A move implies its ancestors. In a conflict, the first wins. */
export function positionOf(tree: Tree, moves: Move[]): Position {
  const spenders = new Map<string, Move>();
  for (const move of moves) {
    const before = move.spends.flatMap((outpoint) => tree.lineageOf(outpoint));
    const claims = [
      move,
      ...[...new Set(before)].map(({ txid, spends }) => ({ txid, spends, depth: undefined })),
    ];
    const fits = ({ txid, spends }: Move): boolean =>
      spends.every((outpoint) => !spenders.has(outpoint) || spenders.get(outpoint)?.txid === txid);
    if (!claims.every(fits)) continue;
    for (const claim of claims) for (const outpoint of claim.spends) spenders.set(outpoint, claim);
  }
  const depths = new Map(moves.map(({ txid, depth }) => [txid, depth]));
  const position: Position = { path: [], holdings: [] };
  const taken = new Set([tree.funding]);
  for (const step of taken) {
    const depth = depths.get(step.txid);
    position.path.push({ step, depth });
    for (const coin of step.coins) {
      const spentBy = spenders.get(coin.outpoint);
      const next = tree.spendersOf(coin).find(({ txid }) => txid === spentBy?.txid);
      if (next) taken.add(next);
      else position.holdings.push({ coin, depth, spentBy });
    }
  }
  return position;
}

/** The blocks still to be mined before something that needs `wait` confirmations can be sent. */
export const blocksLeft = (wait: number, depth = 0): number => Math.max(wait - depth, 0);

export const unspentIn = ({ holdings }: Position): Holding[] =>
  holdings.filter(({ spentBy }) => !spentBy);

/** The steps whose inputs are all unspent, each with the blocks until its timelock ends. */
export function nextSteps(tree: Tree, position: Position): { step: Step; inBlocks: number }[] {
  const unspent = new Map(unspentIn(position).map((holding) => [holding.coin.outpoint, holding]));
  const steps = new Set([...unspent.values()].flatMap(({ coin }) => tree.spendersOf(coin)));
  return [...steps]
    .filter(({ spends }) => spends.every((outpoint) => unspent.has(outpoint)))
    .map((step) => ({
      step,
      inBlocks: blocksLeft(step.wait, unspent.get(step.spends[0] ?? "")?.depth),
    }));
}

/** The fewest transactions that send every remaining coin to the cold wallet. */
export function stepsToCold(
  tree: Tree,
  position: Position,
  mayUse = (_: Step): boolean => true,
): Step[] {
  const steps = nextSteps(tree, position)
    .map(({ step }) => step)
    .filter(goesCold);
  const sweeps = steps.filter((step) => step.kind === "sweep" && mayUse(step));
  const swept = new Set(sweeps.flatMap(({ spends }) => spends));
  return [
    ...sweeps,
    ...steps.filter(({ kind, spends }) => kind === "cold" && !swept.has(spends[0] ?? "")),
  ];
}

export type Place = "vault" | "shard" | "cold" | "burnt" | "spent";

/** The sats in each kind of coin, and those that have left the tree. */
export function balancesOf({ holdings }: Position): Record<Place, bigint> {
  const balances = { vault: 0n, shard: 0n, cold: 0n, burnt: 0n, spent: 0n };
  for (const { coin, spentBy } of holdings) balances[spentBy ? "spent" : coin.kind] += coin.sats;
  return balances;
}
