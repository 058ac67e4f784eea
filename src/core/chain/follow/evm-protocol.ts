import { z } from "zod";
import type { Header } from "../../../lib/bitcoin/block.ts";
import { MINUTE, type Millis, SECOND } from "../../../lib/clock.ts";
import type { EvmTx, Head } from "../../../lib/evm/blocks.ts";
import type { Urgency } from "../../net/scheduler.ts";
import { readJson, type Store, takeLock, writeSetting } from "../../store/store.ts";
import type { EvmSource } from "../sources/evm.ts";
import type { BlockId } from "../sources/source.ts";
import { type Protocol, type WholeBlock, WrongNetworkError } from "./protocol.ts";

const KNOWN = new Map([
  [1, "ethereum"],
  [10, "optimism"],
  [8453, "base"],
]);

/** These mine only when there is something to mine. */
const PRACTICE_IDS = [1337, 31337];

const STALL: Millis = 15 * MINUTE;

/** With no proof of work, the longer chain is the better. */
const headerOf = ({ hash, parentHash }: Head): Header => ({ hash, previous: parentHash, bits: 0 });

/** An EVM chain. It is the one that its first source was on, and stays that one. */
export class EvmProtocol implements Protocol<EvmSource, EvmTx> {
  readonly staleBlocks = 30;
  /** Undefined until a source has been identified. */
  chainId: number | undefined;
  /** Whether the block that was read last came with its traces. */
  traced: boolean | undefined;
  /** Set in light mode, where no block is read and the cursor jumps to the tip at this interval. */
  sampleEvery: Millis | undefined;
  readonly #name: string;
  readonly #store: Store | undefined;

  /** Without a store, nothing is remembered. */
  constructor(name: string, store?: Store) {
    this.#name = name;
    this.#store = store;
  }

  get stallAfter(): Millis | undefined {
    return PRACTICE_IDS.includes(this.chainId ?? 0) ? undefined : STALL;
  }

  async identify(source: EvmSource): Promise<void> {
    const name = this.#name;
    const id = await source.chainId();
    const actual = KNOWN.get(id);
    if (actual && actual !== name && [...KNOWN.values()].includes(name)) {
      throw new WrongNetworkError(`refused: it is on ${actual}, not ${name}`);
    }
    const expected = this.chainId ?? (await this.#remember(id));
    this.chainId ??= expected;
    if (id === this.chainId) return;
    throw new WrongNetworkError(`refused: its chain id is ${id}, and ${name} has ${this.chainId}`);
  }

  async block(
    source: EvmSource,
    { hash }: BlockId,
    urgency: Urgency,
  ): Promise<WholeBlock<EvmTx> | undefined> {
    const block = await source.block(hash, urgency);
    if (!block) return undefined;
    if (block.hash !== hash) throw new Error(`it sent another block for ${hash}`);
    this.traced = block.traced === true;
    const { timestamp, transactions } = block;
    return { header: headerOf(block), minedAt: timestamp * SECOND, transactions };
  }

  async header(source: EvmSource, hash: string): Promise<Header | undefined> {
    const head = await source.head(hash);
    return head?.hash === hash ? headerOf(head) : undefined;
  }

  async #remember(id: number): Promise<number> {
    const setting = `chain id:${this.#name}`;
    const kept = await this.#store?.write(async (tx) => {
      await takeLock(tx, setting);
      const known = await readJson(tx.db, setting, z.int());
      if (known === undefined) await writeSetting(tx, setting, String(id));
      return known;
    });
    return kept ?? id;
  }
}
