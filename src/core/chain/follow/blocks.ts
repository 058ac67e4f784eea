import type { Selectable } from "kysely";
import { batches } from "../../../lib/batches.ts";
import type { Header } from "../../../lib/bitcoin/block.ts";
import type { Hash } from "../../../lib/bitcoin/bytes.ts";
import type { Millis } from "../../../lib/clock.ts";
import { PRUNE_BATCH, type Pruner } from "../../store/prune.ts";
import type { Schema } from "../../store/schema.ts";
import { type Db, readSetting, type Tx, writeSetting } from "../../store/store.ts";
import type { Move } from "../watcher.ts";

export interface Block extends Header {
  height: number;
  /** The first block that we have of its chain. `work` is counted from there. */
  origin: Hash;
  work: bigint;
}

export interface StoredBlock extends Block {
  active: boolean;
  addedAt: Millis;
}

/** Heights on the best chain whose transactions nobody could give us. Both ends count. */
export interface Gap {
  from: number;
  to: number;
}

function fromRow(row: Selectable<Schema["blocks"]>): StoredBlock {
  const { hash, previous, height, bits, origin } = row;
  return {
    hash,
    previous,
    height,
    bits,
    origin,
    work: BigInt(row.work),
    active: row.active === 1,
    addedAt: row.added_at,
  };
}

/** One network's stored blocks: a tree, of which one branch is active. */
export class BlockTree {
  readonly #db: Db;
  readonly #network: string;

  constructor(db: Db, network: string) {
    this.#db = db;
    this.#network = network;
  }

  async find(hash: Hash): Promise<StoredBlock | undefined> {
    const row = await this.#blocks().where("hash", "=", hash).executeTakeFirst();
    return row && fromRow(row);
  }

  /** The cursor: the last block of the best chain. */
  tip(): Promise<StoredBlock | undefined> {
    return this.#end("desc");
  }

  /** The first block that we have of the best chain. */
  floor(): Promise<StoredBlock | undefined> {
    return this.#end("asc");
  }

  /** The inactive blocks that lead to `hash`, oldest first. */
  async branchTo(hash: Hash): Promise<StoredBlock[]> {
    const branch: StoredBlock[] = [];
    let block = await this.find(hash);
    while (block && !block.active) {
      branch.push(block);
      block = await this.find(block.previous);
    }
    return branch.reverse();
  }

  /** Blocks of the best chain that are yet to be scanned, as ranges from the newest down. */
  async gaps(): Promise<Gap[]> {
    const rows = await this.#db
      .selectFrom("blocks")
      .select(["height", "active"])
      .where("network", "=", this.#network)
      .where("scanned", "=", 0)
      .orderBy("height", "desc")
      .execute();
    const gaps: Gap[] = [];
    for (const { height } of rows.filter((row) => row.active)) {
      const last = gaps.at(-1);
      if (last?.from === height + 1) last.from = height;
      else gaps.push({ from: height, to: height });
    }
    return gaps;
  }

  async newestGap(): Promise<StoredBlock | undefined> {
    const [gap] = await this.gaps();
    return gap && (await this.unscanned(gap.to, 100)).find(({ active }) => active);
  }

  async bestChainFrom(height: number): Promise<StoredBlock[]> {
    const query = this.#blocks().where("active", "=", 1).where("height", ">=", height);
    return (await query.orderBy("height").execute()).map(fromRow);
  }

  /** Unscanned blocks of any branch, from `height` down. */
  async unscanned(height: number, limit: number): Promise<StoredBlock[]> {
    const query = this.#blocks().where("scanned", "=", 0).where("height", "<=", height);
    return (await query.orderBy("height", "desc").limit(limit).execute()).map(fromRow);
  }

  async add(block: Block, scanned: boolean, now: Millis): Promise<void> {
    const { hash, previous, height, bits } = block;
    const facts = {
      height,
      origin: block.origin,
      work: String(block.work),
      scanned: scanned ? 1 : 0,
      added_at: now,
    } as const;
    await this.#db
      .insertInto("blocks")
      .values({ network: this.#network, hash, previous, bits, active: 0, ...facts })
      .onConflict((conflict) => conflict.columns(["network", "hash"]).doUpdateSet(facts))
      .execute();
  }

  async markScanned(hash: Hash): Promise<void> {
    await this.#update().set({ scanned: 1 }).where("hash", "=", hash).execute();
  }

  /** Forgets every block, and where an earlier tower left off. */
  async clear(): Promise<void> {
    await this.#db.deleteFrom("blocks").where("network", "=", this.#network).execute();
    await this.#db.deleteFrom("settings").where("name", "=", `resume:${this.#network}`).execute();
  }

  /** Makes `hash` the tip of the best chain. */
  async activate(hash: Hash): Promise<Move> {
    const connected = await this.branchTo(hash);
    const first = connected[0];
    if (!first) throw new Error(`block ${hash} is not on a side branch`);
    const oldTip = await this.tip();
    // A branch that meets the old chain nowhere replaces all of it.
    const firstDropped = (await this.find(first.previous)) ? first.height : 0;
    const active = this.#update().where("active", "=", 1);
    await active.set({ active: 0 }).where("height", ">=", firstDropped).execute();
    for await (const hashes of batches(connected.map((block) => block.hash))) {
      await this.#update().set({ active: 1 }).where("hash", "in", hashes).execute();
    }
    const rewinds = oldTip && oldTip.height >= first.height;
    return {
      connected,
      rewound: rewinds ? { from: oldTip.height, to: first.height - 1 } : undefined,
    };
  }

  /** Where the first scan must begin, if an earlier tower left off there. */
  async resumeHeight(): Promise<number | undefined> {
    const height = await readSetting(this.#db, `resume:${this.#network}`);
    return height === undefined ? undefined : Number(height);
  }

  async #end(direction: "asc" | "desc"): Promise<StoredBlock | undefined> {
    const query = this.#blocks().where("active", "=", 1).orderBy("height", direction).limit(1);
    const row = await query.executeTakeFirst();
    return row && fromRow(row);
  }

  #blocks() {
    return this.#db.selectFrom("blocks").selectAll().where("network", "=", this.#network);
  }

  #update() {
    return this.#db.updateTable("blocks").where("network", "=", this.#network);
  }
}

export function resumeAt(tx: Tx, network: string, height: number): Promise<void> {
  return writeSetting(tx, `resume:${network}`, String(height));
}

/** Ten weeks of Bitcoin, or five hours of Base. A deeper reorg is read as one that reaches below the first block. */
const KEPT_BLOCKS = 10_000;

/** Forgets old blocks, but none from a gap upwards: those are still to be scanned. */
export function blockPruner(network: string): Pruner {
  return async ({ db }) => {
    const tree = new BlockTree(db, network);
    const oldestGap = (await tree.gaps()).at(-1)?.from ?? Number.MAX_SAFE_INTEGER;
    const below = Math.min(((await tree.tip())?.height ?? 0) - KEPT_BLOCKS, oldestGap);
    const old = db
      .selectFrom("blocks")
      .select("hash")
      .where("network", "=", network)
      .where("height", "<", below)
      .orderBy("height")
      .limit(PRUNE_BATCH);
    const query = db.deleteFrom("blocks").where("network", "=", network).where("hash", "in", old);
    return Number((await query.executeTakeFirstOrThrow()).numDeletedRows);
  };
}
