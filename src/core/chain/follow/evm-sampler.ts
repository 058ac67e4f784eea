import { type Millis, steadyNow } from "../../../lib/clock.ts";
import { reasonOf } from "../../../lib/errors.ts";
import type { EvmTx } from "../../../lib/evm/blocks.ts";
import { Loop } from "../../scheduler/loop.ts";
import { isDatabaseError } from "../../store/store.ts";
import type { EvmSource } from "../sources/evm.ts";
import { BlockTree } from "./blocks.ts";
import type { Feed } from "./feed.ts";
import type { Following } from "./following.ts";
import { type ChainStatus, StatusLog, statusOf } from "./status.ts";

/** The blocks in between are not known, so a reorg is taken to be this deep. */
const REORG_DEPTH = 12;

/**
 * Follows an EVM chain in light mode. It reads no block, and only moves the cursor to the tip now and
 * then, for the features to ask about that state.
 */
export class EvmSampler {
  readonly #following: Following<EvmSource, EvmTx>;
  readonly #every: Millis;

  constructor(following: Following<EvmSource, EvmTx>, every: Millis) {
    this.#following = following;
    this.#every = every;
  }

  run(): Promise<void> {
    const following = this.#following;
    const statusLog = new StatusLog(following);
    return new Loop(following, {
      purpose: `read the tip of ${following.network.name}`,
      period: () => this.#every,
      step: async () => {
        const { feeds } = following.pool;
        for (const feed of feeds) await this.#look(feed);
        statusLog.update(await this.status());
        if (feeds.every(({ chainError }) => chainError)) throw new Error(feeds[0]?.chainError);
      },
    }).run();
  }

  status(): Promise<ChainStatus> {
    return statusOf(this.#following);
  }

  async #look(feed: Feed<EvmSource>): Promise<void> {
    const { store, network, watcher, clock, tree } = this.#following;
    try {
      const before = feed.claim;
      const [tip, cursor] = [await feed.refresh(), await tree.tip()];
      if (tip.hash !== before?.hash) feed.tipSince = steadyNow(clock);
      if (!cursor || tip.height > cursor.height) {
        const isReorged =
          cursor && (await feed.source.hashAt(cursor.height, "block")) !== cursor.hash;
        const rewound = isReorged
          ? { from: cursor.height, to: Math.max(cursor.height - REORG_DEPTH, 0) }
          : undefined;
        await store.write(async (tx) => {
          const blocks = new BlockTree(tx.db, network.name);
          // It has no parent here, so it becomes the whole of the best chain.
          const block = { ...tip, previous: "", bits: 0, origin: tip.hash, work: 1n };
          await blocks.add(block, true, clock.now());
          await blocks.activate(tip.hash);
          await watcher.moved(tx, { connected: [tip], rewound });
        });
      }
      feed.chainError = undefined;
      feed.lastGoodLookAt = steadyNow(clock);
    } catch (error) {
      feed.chainError = isDatabaseError(error) ? "its tip cannot be stored" : reasonOf(error);
      feed.errors++;
    }
  }
}
