import { workOf } from "../../../lib/bitcoin/work.ts";
import type { Block, StoredBlock } from "./blocks.ts";
import type { Chain } from "./protocol.ts";

/** The best chain according to one source. */
export interface ChainView<B extends Block = StoredBlock> {
  tip: B;
  /** The best tip that this source has shown and later replaced with one of less work. */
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

function isSteady(network: Chain, { tip, abandoned }: ChainView<Block>): boolean {
  return !abandoned || outweighs(network, tip, abandoned);
}

/**
 * The source's view once it shows `tip`. An honest node never switches to a chain with less work.
 */
export function nextView(
  network: Chain,
  before: ChainView<Block> | undefined,
  tip: Block,
): ChainView<Block> {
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
  views: ChainView[],
): StoredBlock | undefined {
  const strongest = (among: ChainView[]): StoredBlock | undefined =>
    among.reduce<StoredBlock | undefined>(
      (best, { tip }) => (best && !outweighs(network, tip, best) ? best : tip),
      undefined,
    );
  if (!cursor) return strongest(views);

  // A source that once switched to less work must beat its earlier tip before it can cause a reorg.
  const eligible = views.filter(
    (one) => isSteady(network, one) || one.tip.previous === cursor.hash,
  );
  const challenger = strongest(eligible);
  if (challenger && !challenger.active && outweighs(network, challenger, cursor)) return challenger;
  if (views.some(({ tip }) => tip.hash === cursor.hash)) return undefined;

  // No source has the cursor as its tip any more. A source that merely lags is no reason to rewind.
  const fallback = challenger ?? strongest(views);
  return fallback?.active ? undefined : fallback;
}
