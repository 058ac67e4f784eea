import { isDeepStrictEqual } from "node:util";
import type { RpcCall } from "../../../core/chain/sources/node-rpc.ts";
import type { BlockId } from "../../../core/chain/sources/source.ts";
import { blocksAfter } from "../../../core/chain/tracker/evm.ts";
import { hasMissedBlocks, tipOf } from "../../../core/chain/tracker/status.ts";
import type { EvmChain } from "../../../core/feature.ts";
import { Loop } from "../../../core/scheduler/loop.ts";
import { writeUnderLock } from "../../../core/store/store.ts";
import { batches, forEachIsolated } from "../../../lib/batches.ts";
import { MINUTE, type Millis, steadyNow } from "../../../lib/clock.ts";
import { reasonOf } from "../../../lib/errors.ts";
import { FEATURE } from "../parts.ts";
import {
  type Checkpoint,
  checkpointsOn,
  compareAt,
  openCheckpoints,
  startOf,
} from "./checkpoints.ts";
import { type Method, storeLump, storeMethod } from "./method.ts";

/** With traces, balances are still compared this often, in case a trace leaves something out. */
const CROSS_CHECK: Millis = 10 * MINUTE;

/** Blocks are compared one by one while that takes no more readings than this. Beyond it, only the tip is. */
const STEPWISE = { blocks: 16, readings: 200 };

const WALLETS_AT_ONCE = 100;

/**
 * Decides when the cold wallets of one chain have their balances compared. It works behind the
 * cursor, so that a node that is slow to give balances holds up no block.
 */
export class BalanceWatch {
  readonly #chain: EvmChain;
  readonly #loop: Loop;
  /** The highest block whose ETH transfers may be unknown. Nothing is known of those before a start. */
  #untraced: number | undefined;
  #comparedAt = Number.NEGATIVE_INFINITY;
  #stored: Method | undefined;

  constructor(chain: EvmChain) {
    this.#chain = chain;
    this.#loop = new Loop(chain, {
      purpose: `compare the balances of cold wallets on ${chain.network}`,
      period: () => MINUTE,
      step: () => this.#step(),
    });
    chain.store.on("wallets", chain.signal, this.#loop.wake);
  }

  run(): Promise<void> {
    return this.#loop.run();
  }

  /** Call it within the write that moves the cursor. */
  wake(): void {
    this.#loop.wake();
  }

  sawUntraced(height: number): void {
    this.#untraced = Math.max(this.#untraced ?? 0, height);
  }

  async #step(): Promise<undefined> {
    const { store, network, protocol, clock } = this.#chain;
    // Under the lock, it also waits for the write that woke it.
    const tip = await writeUnderLock(store, async (tx) => {
      const cursor = await tipOf(tx.db, network);
      if (cursor) await openCheckpoints(tx, network, cursor.height);
      return cursor;
    });
    if (!tip) return;
    this.#untraced ??= tip.height;
    await this.#report(this.#stored?.problem ?? null);
    const hasGap = await hasMissedBlocks(store.db, network, FEATURE);
    const owedUpTo = hasGap || protocol.sampleEvery ? tip.height : this.#untraced;
    const isRoutine = steadyNow(clock) - this.#comparedAt >= CROSS_CHECK;
    const due = await checkpointsOn(store.db, network)
      .where((eb) =>
        eb.or([
          eb("height", "<", isRoutine ? tip.height : Math.min(owedUpTo, tip.height)),
          eb("rewound_to", "is not", null),
          eb("readings", "=", "{}"),
        ]),
      )
      // A spend that Belfry co-signed may be in the gap.
      .$if(hasGap, (query) => query.where("guarded", "=", 0))
      .execute();
    try {
      await this.#compare(due, tip);
    } catch (error) {
      await this.#report(reasonOf(error));
      throw error;
    }
    if (isRoutine) this.#comparedAt = steadyNow(clock);
    await this.#report(null);
  }

  async #compare(due: Checkpoint[], tip: BlockId): Promise<void> {
    const { store, network, client, protocol } = this.#chain;
    const isLight = protocol.sampleEvery !== undefined;
    const lowest = due.reduce((least, one) => Math.min(least, startOf(one)), tip.height);
    const behind = tip.height - lowest;
    let wallets = due;
    // Otherwise a payment by a contract in one block could hide a theft in the next.
    if (
      !isLight &&
      !protocol.traced &&
      behind <= STEPWISE.blocks &&
      behind * due.length <= STEPWISE.readings
    ) {
      const ids = due.map(({ id }) => id);
      const blocks = await blocksAfter(store.db, network, lowest);
      for (const block of blocks.filter(({ height }) => height < tip.height)) {
        const earlier = wallets.filter((one) => startOf(one) < block.height);
        // If the node has pruned this block's state, the tip's covers it.
        await compareAt(this.#chain, client, earlier, block, false).catch(() => undefined);
        wallets = await checkpointsOn(store.db, network).where("id", "in", ids).execute();
      }
    }
    if (!isLight && !protocol.traced) await this.#noteLump(wallets, tip);
    const runs: Checkpoint[][] = [];
    for await (const run of batches(wallets, WALLETS_AT_ONCE)) runs.push(run);
    await forEachIsolated(runs, (run) => compareAt(this.#chain, client, run, tip, isLight));
  }

  /** Only an account with code can lose ETH in a transaction that it did not send. */
  async #noteLump(wallets: Checkpoint[], tip: BlockId): Promise<void> {
    const { store, network, client, clock } = this.#chain;
    const behind = wallets.filter((one) => tip.height - startOf(one) > STEPWISE.blocks);
    if (behind.length === 0) return;
    const calls = behind
      .slice(0, WALLETS_AT_ONCE)
      .map(({ handle }): RpcCall => ["eth_getCode", handle, "latest"]);
    const codes = await client.ask(({ rpc }) => rpc.attemptAll(calls, "spare")).catch(() => []);
    if (codes.length === behind.length && codes.every((code) => code === "0x")) return;
    const from = behind.reduce((least, one) => Math.min(least, startOf(one)), tip.height) + 1;
    await store.write((tx) => storeLump(tx, network, { from, to: tip.height, at: clock.now() }));
  }

  async #report(problem: string | null): Promise<void> {
    const { store, network, protocol } = this.#chain;
    const { sampleEvery = null, traced } = protocol;
    const name = sampleEvery ? "light" : traced ? "traces" : "balances";
    const method: Method = { name, sampleEvery, problem };
    if (isDeepStrictEqual(method, this.#stored)) return;
    await store.write((tx) => storeMethod(tx, network, method));
    this.#stored = method;
  }
}
