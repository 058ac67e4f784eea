import type { Hash } from "../../../lib/bitcoin/bytes.ts";
import { MINUTE, type Millis, SECOND, sleep, steadyNow } from "../../../lib/clock.ts";
import type { Urgency } from "../../net/scheduler.ts";
import { Loop } from "../../scheduler/loop.ts";
import type { Tx } from "../../store/store.ts";
import { packKeys, unpackKeys } from "../index/keys.ts";
import type { MempoolReader } from "../mempool/reader.ts";
import type { BlockId, LookBack, PastSpend, Source } from "../sources/source.ts";
import { transactionFrom } from "./bitcoin-protocol.ts";
import type { Feed } from "./feed.ts";
import { type FollowingBitcoin, report } from "./following.ts";
import { LOOK_BACK_BLOCKS } from "./fork.ts";
import {
  costOf,
  finishLookBacks,
  heldFor,
  type LookBackRow,
  nextLookBacks,
  reassign,
  replayOf,
  UNASSIGNED,
} from "./lookback-queue.ts";

const ROWS_PER_STEP = 200;
const GATHER: Millis = 200;

/** Finishing rows costs a request, so on a slow server a step asks about at least so many keys. */
const FEWEST_PER_STEP = 5;

/** Sends a row that failed to the back of the queue. */
const FAILURE_COST = 1000;

/**
 * Finds spends from before a watch existed. Every source is asked, each at its own pace, because
 * any one of them may be behind or lying.
 */
export function lookBackLoops(following: FollowingBitcoin, mempools: MempoolReader[]): Loop[] {
  const perSource = mempools.map((mempool) => new SourceLookBack(following, mempool));
  const { store, network, signal } = following;
  const names = mempools.map(({ feed }) => feed.source.name);
  let adopted = false;

  const intake = new Loop(following, {
    purpose: `queue look-backs on ${network.name}`,
    period: () => 5 * SECOND,
    async step() {
      if (!adopted) await store.write((tx) => adoptOrphans(tx, following, names));
      adopted = true;
      const rows = await nextLookBacks(store.db, network.name, UNASSIGNED, ROWS_PER_STEP);
      if (rows.length === 0) return;
      const txids = rows.flatMap((row) => unpackKeys(row).txids);
      for (const mempool of mempools) {
        const present = txids.filter((txid) => mempool.has(txid)).map((txid) => ({ txid }));
        if (present.length > 0) await mempool.reporter.show(present, true);
      }
      await store.write(async (tx) => {
        const [first, ...others] = names;
        await reassign(tx, rows, first as string);
        for (const source of others) {
          const copies = rows.map(({ id: _, ...row }) => ({ ...row, source }));
          await tx.db.insertInto("lookbacks").values(copies).execute();
        }
      });
      for (const { ask } of perSource) ask.wake();
      if (rows.length === ROWS_PER_STEP) return "again";
      // Under a flood this lets rows gather, and saves a sync to disk for each few.
      await sleep(following.clock, GATHER, signal);
      return undefined;
    },
  });
  store.on("lookbacks", signal, intake.wake);
  return [intake, ...perSource.flatMap(({ ask, replay }) => [ask, replay])];
}

/** Work that was left for a source which is no longer configured goes to those that are. */
async function adoptOrphans(tx: Tx, { network }: FollowingBitcoin, names: string[]): Promise<void> {
  await tx.db
    .updateTable("lookbacks")
    .set({ source: UNASSIGNED })
    .where("network", "=", network.name)
    .where("source", "not in", [
      UNASSIGNED,
      ...names,
      ...names.map(replayOf),
      ...names.map(heldFor),
    ])
    .execute();
}

class SourceLookBack {
  readonly ask: Loop;
  readonly replay: Loop;
  readonly #following: FollowingBitcoin;
  readonly #mempool: MempoolReader;
  readonly #feed: Feed<Source>;
  /** 0 unless a pass is under way or has just ended. */
  #replayTook: Millis = 0;

  constructor(following: FollowingBitcoin, mempool: MempoolReader) {
    this.#following = following;
    this.#mempool = mempool;
    this.#feed = mempool.feed;
    const purpose = `look back on ${following.network.name} at ${this.#feed.source.name}`;
    this.ask = new Loop(following, {
      purpose,
      period: () => 2 * SECOND,
      step: () => this.#askSome(),
    });
    this.replay = new Loop(following, {
      purpose,
      // A stream of registrations must not keep the node reading blocks all the time.
      period: () => Math.max(2 * this.#replayTook, 5 * SECOND),
      step: () => this.#replayBlocks(),
    });
    this.#feed.tasks.push(this.ask, this.replay);
  }

  async #due(source: string, limit: number): Promise<LookBackRow[]> {
    const { store, network } = this.#following;
    const { claim, view, chainError } = this.#feed;
    if (!claim || !view || chainError || claim.syncingTo !== undefined) return [];
    return nextLookBacks(store.db, network.name, source, limit);
  }

  /**
   * Whether the source's chain holds every block that we have scanned. If it lags or is on another
   * branch, its "nothing was spent" says nothing about those blocks, so the rows are held.
   */
  async #coversOurChain(): Promise<boolean> {
    const { source, claim } = this.#feed;
    const ours = await this.#following.tree.tip();
    if (!ours) return true;
    if (ours.height > (claim?.height ?? 0)) return false;
    return (await source.hashAt(ours.height, "spare")) === ours.hash;
  }

  #finishOrHold(tx: Tx, rows: LookBackRow[], covered: boolean): Promise<void> {
    const held = heldFor(this.#feed.source.name);
    return covered ? finishLookBacks(tx, rows) : reassign(tx, rows, held);
  }

  /** Held rows are asked again once the source's tip is ours. */
  async #release(): Promise<void> {
    const { store, tree } = this.#following;
    const { source, claim } = this.#feed;
    if ((await tree.tip())?.hash !== claim?.hash) return;
    const held = await this.#due(heldFor(source.name), ROWS_PER_STEP);
    if (held.length > 0) await store.write((tx) => reassign(tx, held, source.name));
  }

  async #askSome(): Promise<"again" | undefined> {
    const { store, network, clock } = this.#following;
    const { source } = this.#feed;
    await this.#release();
    const rows = await this.#due(source.name, ROWS_PER_STEP);
    if (rows.length === 0) return;
    // A source may change branches between two requests. Where they are cheap, check both ends.
    const coveredBefore = source.isLimited || (await this.#coversOurChain());
    const done: LookBackRow[] = [];
    let asked = 0;
    let replay = false;
    let unindexed = false;
    const spends = new PastSpendReporter(this.#following, this.#feed);
    const deadline = steadyNow(clock) + SECOND;
    for (const row of rows) {
      try {
        const keys = unpackKeys(row);
        // A row without keys is a replay that a former source left undone.
        const skip: boolean = unindexed || keys.txids.length + keys.outpoints.length === 0;
        const found: LookBack = skip ? "replay" : await source.lookBack(keys);
        unindexed ||= found === "unindexed";
        if (typeof found === "string") replay = true;
        else for (const spend of found) await spends.report(spend, "spare");
        done.push(row);
        asked += costOf(keys);
      } catch (error) {
        if (done.length > 0) break;
        await store.write((tx) => demote(tx, row));
        throw error;
      }
      // The queue is read afresh now and then, as something more urgent may have joined it.
      if (!unindexed && asked >= FEWEST_PER_STEP && steadyNow(clock) > deadline) break;
    }
    const covered = coveredBefore && (await this.#coversOurChain());
    await store.write(async (tx) => {
      await this.#finishOrHold(tx, done, covered);
      if (!replay) return;

      const request = { network: network.name, source: replayOf(source.name), cost: 0 };
      await tx.db
        .insertInto("lookbacks")
        .values({ ...request, ...packKeys({ txids: [], outpoints: [] }) })
        .execute();
    });

    if (replay && this.#replayTook === 0) this.replay.wake();
    return "again";
  }

  /** One pass over the recent blocks, newest first, serves every watch that was waiting. */
  async #replayBlocks(): Promise<undefined> {
    const { store, pool, log, network, clock } = this.#following;
    const { source } = this.#feed;
    const startedAt = steadyNow(clock);

    const rows = await this.#due(replayOf(source.name), 10_000);
    this.#replayTook = rows.length > 0 ? SECOND : 0;
    if (rows.length === 0) return;
    this.#mempool.findSpends();
    let { hash, height } = await source.tip();
    const covered = await this.#coversOurChain();
    const depth = source.replayDepth ?? LOOK_BACK_BLOCKS;
    for (const lowest = Math.max(height - depth + 1, 1); height >= lowest; height--) {
      const block = await pool.blockFrom(source, { hash, height }, "spare");
      if (!block) {
        log.warn(
          `The look-back on ${network.name} stops at block ${height + 1}: ${source.name} has no older ones. It cannot find a vault that was opened before then.`,
        );
        break;
      }
      const seenIn = { block: { hash, height }, minedAt: block.minedAt, past: true };
      await report(this.#following, block.transactions, seenIn);
      hash = block.header.previous;
    }
    await store.write((tx) => this.#finishOrHold(tx, rows, covered));
    this.#replayTook = Math.min(Math.max(steadyNow(clock) - startedAt, SECOND), MINUTE);
  }
}

/** Reports what a source says was spent, and fetches the proof where a feature asks for it. */
export class PastSpendReporter {
  readonly #following: FollowingBitcoin;
  readonly #feed: Feed<Source>;
  /** One scan of a block serves every watch that was stored before this reporter was made. */
  readonly #scans = new Map<Hash, Promise<void>>();

  constructor(following: FollowingBitcoin, feed: Feed<Source>) {
    this.#following = following;
    this.#feed = feed;
  }

  async report({ tx, block }: PastSpend, urgency: Urgency): Promise<void> {
    const following = this.#following;
    const seenIn = { block, tipHeight: following.pool.reportedHeight, past: true, hearsay: true };
    const { undecided, doubted } = await report(following, [tx], seenIn);
    if (doubted && block) {
      if (!this.#scans.has(block.hash)) this.#scans.set(block.hash, this.#scan(block, urgency));
      await this.#scans.get(block.hash);
    }
    if (undecided.length === 0) return;
    const whole = await following.pool.anyOf(this.#feed, (source) =>
      transactionFrom(source, tx.txid, urgency),
    );
    if (!whole) throw new Error(`it cannot show transaction ${tx.txid}`);
    await report(following, [whole], seenIn);
  }

  async #scan(block: BlockId, urgency: Urgency): Promise<void> {
    const { pool } = this.#following;
    const proof = await pool.block(block, urgency, this.#feed);
    if (!proof) return;
    const seenIn = { block, minedAt: proof.minedAt, tipHeight: pool.reportedHeight, past: true };
    await report(this.#following, proof.transactions, seenIn);
  }
}

async function demote(tx: Tx, row: LookBackRow): Promise<void> {
  const cost = row.cost + FAILURE_COST;
  await tx.db.updateTable("lookbacks").set({ cost }).where("id", "=", row.id).execute();
}
