import { readSetting, writeSetting } from "../../store/store.ts";
import type { Block } from "./blocks.ts";
import type { Following } from "./following.ts";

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
