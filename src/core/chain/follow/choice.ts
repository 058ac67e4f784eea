import { workOf } from "../../../lib/bitcoin/work.ts";
import type { Block, StoredBlock } from "./blocks.ts";
import type { Chain } from "./protocol.ts";

/** The chain that one source stands for. */
export interface Stance<B extends Block = StoredBlock> {
  tip: B;
  /** The best tip that this source has ever shown and then backed away from. */
  abandoned?: Block | undefined;
}

/** Whether the chain that ends in `a` is better than the one that ends in `b`. */
export function outweighs(network: Chain, a: Block, b: Block): boolean {
  if (a.origin === b.origin) return a.work > b.work;
  // We have no block that the two share, so their work cannot be added up. A height is only a
  // claim, and so counts only between chains that are about as hard to make.
  if (network.consensus?.steadyDifficulty) {
    const [ours, theirs] = [workOf(network, a.bits), workOf(network, b.bits)];
    if (ours > 4n * theirs || theirs > 4n * ours) return ours > theirs;
  }
  return a.height > b.height;
}

function isSteady(network: Chain, { tip, abandoned }: Stance<Block>): boolean {
  return !abandoned || outweighs(network, tip, abandoned);
}

/** The source's stance once it shows `tip`. An honest node never trades a chain for a lesser one. */
export function restate(
  network: Chain,
  before: Stance<Block> | undefined,
  tip: Block,
): Stance<Block> {
  const retreats = before && before.tip.hash !== tip.hash && !outweighs(network, tip, before.tip);
  return { tip, abandoned: retreats && isSteady(network, before) ? before.tip : before?.abandoned };
}

/**
 * Where the cursor should go, or undefined to stay. This only decides what counts as confirmed:
 * the blocks of every source are scanned, whichever wins.
 */
export function chooseTip(
  network: Chain,
  cursor: Block | undefined,
  stances: Stance[],
): StoredBlock | undefined {
  const strongest = (among: Stance[]): StoredBlock | undefined =>
    among.reduce<StoredBlock | undefined>(
      (best, { tip }) => (best && !outweighs(network, tip, best) ? best : tip),
      undefined,
    );
  if (!cursor) return strongest(stances);

  // A source that has wavered cannot pull us across again with work that it had before.
  const able = stances.filter((one) => isSteady(network, one) || one.tip.previous === cursor.hash);
  const challenger = strongest(able);
  if (challenger && !challenger.active && outweighs(network, challenger, cursor)) return challenger;
  if (stances.some(({ tip }) => tip.hash === cursor.hash)) return undefined;

  // Nobody stands by the cursor any more. A source that merely lags is no reason to rewind.
  const heir = challenger ?? strongest(stances);
  return heir?.active ? undefined : heir;
}
