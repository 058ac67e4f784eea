import { readSetting, writeSetting } from "../../store/store.ts";
import type { Tip } from "../sources/source.ts";
import type { Block } from "./blocks.ts";
import type { Feed } from "./feed.ts";
import type { Following } from "./following.ts";

/** A week of blocks: how far back we read when nothing says where to begin. */
export const LOOK_BACK_BLOCKS = 1008;

/** A new tower begins this deep, so that an ordinary reorg finds a common block. */
const FIRST_BLOCKS = 6;

/** The first block to read of a source's chain. */
export interface Start {
  height: number;
  /** The block below, when it is one of ours. */
  parent?: Block | undefined;
  /** Set when there are no blocks at all yet. */
  first?: boolean;
}

/**
 * Finds the last block of a source's chain that needs no scan: one on the best chain, or
 * `reached`, where this source's previous look ended. Any other stored block is scanned again,
 * since watches may have been added while it was on nobody's chain.
 */
export async function findStart(
  following: Following,
  feed: Feed,
  tip: Tip,
  reached: Block | undefined,
): Promise<Start> {
  const { tree } = following;
  const [cursor, floor] = [await tree.tip(), await tree.floor()];
  const from = (height: number): number => Math.min(Math.max(height, 1), tip.height);
  if (!cursor || !floor) {
    const resume = (await tree.resumeHeight()) ?? tip.height;
    return { height: from(Math.min(resume, tip.height - FIRST_BLOCKS + 1)), first: true };
  }

  const hashAt = async (height: number): Promise<string | undefined> =>
    height === tip.height ? tip.hash : feed.source.hashAt(height, "block");
  const sharedAt = async (height: number): Promise<Block | undefined> => {
    const hash = await hashAt(height);
    if (!hash) throw new Error(`it has no block at height ${height}, below its own tip`);
    const block = await tree.find(hash);
    return block?.active && block.height === height ? block : undefined;
  };

  if (reached && reached.height <= tip.height && !(await tree.find(reached.hash))?.active) {
    if ((await hashAt(reached.height)) === reached.hash)
      return { height: reached.height + 1, parent: reached };
  }
  const top = Math.min(tip.height, cursor.height);
  const parent =
    (top >= floor.height && (await sharedAt(top))) ||
    (await highestShared(floor.height, top - 1, sharedAt));
  if (parent) return { height: parent.height + 1, parent };

  const lags = tip.height < floor.height && (await othersConfirm(following, feed, tip));
  const depth = lags ? FIRST_BLOCKS : LOOK_BACK_BLOCKS;
  return { height: from(Math.min(tip.height + 1, floor.height) - depth) };
}

/** Steps down in doubling strides, then bisects: a reorg of n blocks costs 2 log n requests. */
async function highestShared(
  floor: number,
  top: number,
  sharedAt: (height: number) => Promise<Block | undefined>,
): Promise<Block | undefined> {
  let shared: Block | undefined;
  let differs = top + 1;
  for (let stride = 1; !shared; stride *= 2) {
    if (differs <= floor) return undefined;
    const height = Math.max(differs - stride, floor);
    shared = await sharedAt(height);
    if (!shared) differs = height;
  }
  while (differs - shared.height > 1) {
    const height = Math.floor((shared.height + differs) / 2);
    const block = await sharedAt(height);
    if (block) shared = block;
    else differs = height;
  }
  return shared;
}

async function othersConfirm({ pool }: Following, feed: Feed, tip: Tip): Promise<boolean> {
  const others = pool.feeds.filter((other) => other !== feed && other.claim && !other.chainError);
  const answers = await Promise.allSettled(
    others.map((other) => other.source.hashAt(tip.height, "block")),
  );
  return answers.some((answer) => answer.status === "fulfilled" && answer.value === tip.hash);
}

/**
 * The last block that was read of one source's chain. On the best chain, the cursor keeps that
 * progress. On a branch that has not overtaken it yet, the bookmark is stored, or a tower that
 * keeps restarting would begin the same reorg again and again.
 */
export class Bookmark {
  block: Block | undefined;
  readonly #following: Following;
  readonly #setting: string;
  /** The stored hash, which is empty on the best chain. Undefined until it is loaded. */
  #stored: string | undefined;

  constructor(following: Following, source: string) {
    this.#following = following;
    this.#setting = `bookmark:${following.network.name}:${source}`;
  }

  async load(): Promise<void> {
    if (this.#stored !== undefined) return;
    const { store, tree } = this.#following;
    const hash = (await readSetting(store.db, this.#setting)) ?? "";
    this.block = hash ? await tree.find(hash) : undefined;
    this.#stored = hash;
  }

  async moveTo(block: Block | undefined): Promise<void> {
    const { store, tree } = this.#following;
    const hash = block && !(await tree.find(block.hash))?.active ? block.hash : "";
    if (hash !== this.#stored) await store.write((tx) => writeSetting(tx, this.#setting, hash));
    this.#stored = hash;
    this.block = block;
  }
}
