// Locks in time go by the median of eleven blocks' timestamps (BIP 113). The leader works those out
// from headers and stores them, so that any instance can say when a path opens.
import { LRUCache } from "lru-cache";
import { z } from "zod";
import type { BlockId } from "../../core/chain/sources/source.ts";
import type { BitcoinChain } from "../../core/feature.ts";
import { type Db, readJson, writeSetting } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import { minedAt, parseHeader } from "../../lib/bitcoin/block.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { Millis } from "../../lib/clock.ts";

const SPAN = 11;

/** The last median time stands for the tip's until it is so many blocks old. */
const STALE_AFTER = 6;

const latestSchema = z.object({ hash: z.string(), height: z.int(), medianTime: z.number() });
const latestOn = (db: Db, network: string) => readJson(db, `median time:${network}`, latestSchema);

export async function medianTimeAt(
  db: Db,
  network: string,
  height: number,
): Promise<Millis | undefined> {
  const latest = await latestOn(db, network);
  return latest && Math.abs(height - latest.height) <= STALE_AFTER ? latest.medianTime : undefined;
}

/** By block, where its coins' relative locks start. Those that are not known yet are left out. */
export async function startsOf(db: Db, blocks: Hash[]): Promise<Map<Hash, Millis>> {
  const rows = await inBatches([...new Set(blocks)], (some) =>
    db.selectFrom("timelock_starts").selectAll().where("block_hash", "in", some).execute(),
  );
  return new Map(rows.map(({ block_hash, median_time }) => [block_hash, median_time]));
}

interface Stamp {
  time: Millis;
  previous: Hash;
}

/** Each method throws if no source has a header that it needs. */
export class MedianTimes {
  readonly #chain: BitcoinChain;
  /** With these, a new tip costs one header. */
  readonly #stamps = new LRUCache<Hash, Stamp>({ max: 200 });

  constructor(chain: BitcoinChain) {
    this.#chain = chain;
  }

  async learnTip({ hash, height }: BlockId): Promise<void> {
    const { store, network } = this.#chain;
    if ((await latestOn(store.db, network))?.hash === hash) return;
    const latest = { hash, height, medianTime: await this.#medianAt({ hash, height }) };
    await store.write((tx) => writeSetting(tx, `median time:${network}`, JSON.stringify(latest)));
  }

  async learnStart(block: BlockId): Promise<void> {
    const { previous } = await this.#stampOf(block);
    const median_time = await this.#medianAt({ hash: previous, height: block.height - 1 });
    await this.#chain.store.write(({ db }) =>
      db
        .insertInto("timelock_starts")
        .values({ block_hash: block.hash, median_time })
        .onConflict((conflict) => conflict.doNothing())
        .execute(),
    );
  }

  async #medianAt(last: BlockId): Promise<Millis> {
    const times: Millis[] = [];
    for (let { hash, height } = last; height >= 0 && times.length < SPAN; height--) {
      const { time, previous } = await this.#stampOf({ hash, height });
      times.push(time);
      hash = previous;
    }
    return times.sort((a, b) => a - b)[Math.floor(times.length / 2)] ?? 0;
  }

  async #stampOf({ hash, height }: BlockId): Promise<Stamp> {
    const known = this.#stamps.get(hash);
    if (known) return known;
    for (const source of this.#chain.follower().upToDate) {
      const bytes = await source.header(hash, { height, urgency: "spare" }).catch(() => undefined);
      const header = bytes && parseHeader(bytes);
      if (!bytes || header?.hash !== hash) continue;
      const stamp = { time: minedAt(bytes), previous: header.previous };
      this.#stamps.set(hash, stamp);
      return stamp;
    }
    throw new Error(`no source gives the header of block ${height}`);
  }
}
