import type { Block, StoredBlock } from "./blocks.ts";

/** The chain that one source stands for. */
export interface Stance<B extends Block = StoredBlock> {
  tip: B;
  /** The most work that this source has ever shown and then backed away from. */
  abandonedWork?: bigint | undefined;
}

/** The source's stance once it shows `block`. An honest node never trades work for less. */
export function restate(before: Stance<Block> | undefined, block: Block): Stance<Block> {
  const retreats = before && before.tip.hash !== block.hash && block.work <= before.tip.work;
  if (!retreats || !isSteady(before)) return { tip: block, abandonedWork: before?.abandonedWork };
  return { tip: block, abandonedWork: before.tip.work };
}

function isSteady({ tip, abandonedWork }: Stance<Block>): boolean {
  return abandonedWork === undefined || tip.work > abandonedWork;
}

/**
 * Where the cursor should go, or undefined to stay. This only decides what counts as confirmed:
 * the blocks of every source are scanned, whichever wins.
 */
export function chooseTip(cursor: Block | undefined, stances: Stance[]): StoredBlock | undefined {
  const strongest = (among: Stance[]): StoredBlock | undefined =>
    among.map(({ tip }) => tip).sort((a, b) => Number(b.work - a.work))[0];
  if (!cursor) return strongest(stances);

  // A source that has wavered cannot pull us across again with work that it had before.
  const able = stances.filter((one) => isSteady(one) || one.tip.previous === cursor.hash);
  const challenger = strongest(able);
  if (challenger && !challenger.active && challenger.work > cursor.work) return challenger;
  if (stances.some(({ tip }) => tip.hash === cursor.hash)) return undefined;

  // Nobody stands by the cursor any more. A source that merely lags is no reason to rewind.
  const heir = challenger ?? strongest(stances);
  return heir?.active ? undefined : heir;
}
