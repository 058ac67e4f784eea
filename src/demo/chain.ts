import { type Hash, hashToWire, sha256d } from "../lib/bitcoin/bytes.ts";
import {
  type Outpoint,
  type Output,
  outpoint,
  outpointName,
  parseWhole,
} from "../lib/bitcoin/transaction.ts";
import {
  buildBlock,
  buildTransaction,
  type PracticeBlock,
  type PracticeTx,
} from "./transactions.ts";

const NO_HASH = "0".repeat(64);
const FIRST_BLOCK_TIME = 1_700_000_000;

/** A vault as the Rewind app makes it: output 0 of `commitment`, and triggers that compete for it. */
export interface PracticeVault {
  vaultId: string;
  commitment: PracticeTx;
  triggers: PracticeTx[];
  /** The cheapest of `triggers`. */
  trigger: PracticeTx;
}

export interface Located {
  tx: PracticeTx;
  /** Undefined in the mempool. */
  height: number | undefined;
}

const conflict = (a: PracticeTx, b: PracticeTx): boolean =>
  a.spends.some((mine) => b.spends.some((theirs) => mine.equals(theirs)));

/** A simulated chain. The same seed always gives the same transactions and blocks. */
export class PracticeChain {
  /** The best chain, by height. */
  blocks: PracticeBlock[] = [];
  readonly mempool = new Map<Hash, PracticeTx>();
  readonly #everyBlock = new Map<Hash, PracticeBlock>();
  readonly #seed: string;
  #randomCount = 0;

  constructor({ seed = "belfry", height = 10 } = {}) {
    this.#seed = seed;
    this.mineEmpty(height + 1);
  }

  get height(): number {
    return this.blocks.length - 1;
  }

  get tip(): PracticeBlock {
    return this.blocks[this.height] as PracticeBlock;
  }

  /** A second chain that shares this one's blocks so far, and then diverges. */
  fork(seed: string): PracticeChain {
    const fork = new PracticeChain({ seed, height: 0 });
    fork.adopt(this.blocks);
    return fork;
  }

  /** Makes `blocks` the best chain, whatever its length. */
  adopt(blocks: PracticeBlock[]): void {
    this.blocks = [...blocks];
    for (const block of blocks) this.#everyBlock.set(block.hash, block);
  }

  /** Makes a vault, and broadcasts nothing. `payTo` is a script that its last output pays. */
  newVault({ triggers = 3, payTo = this.#output(0n).script } = {}): PracticeVault {
    const outputs = [
      this.#output(100_000_000n),
      this.#output(5000n),
      { sats: 1000n, script: payTo },
    ];
    const commitment = buildTransaction([outpoint(this.#random().toString("hex"), 0)], outputs);
    const all = Array.from({ length: triggers }, () => this.spend(outpoint(commitment.txid, 0)));
    const vaultId = `02${this.#random().toString("hex")}`;
    return { vaultId, commitment, triggers: all, trigger: all[0] as PracticeTx };
  }

  /** Makes a new transaction that spends an output, by default one that nobody watches. */
  spend(from: Outpoint = outpoint(this.#random().toString("hex"), 0)): PracticeTx {
    return buildTransaction([from], [this.#output(4000n)]);
  }

  /** Adds a transaction to the mempool, where it replaces any that it conflicts with. */
  broadcast(tx: PracticeTx): void {
    this.#dropConflicts(tx);
    this.mempool.set(tx.txid, tx);
  }

  evict(tx: PracticeTx): void {
    for (const { txid } of this.familyOf(tx)) this.mempool.delete(txid);
  }

  /** A transaction, and its descendants in the mempool. */
  familyOf(tx: PracticeTx): PracticeTx[] {
    const id = hashToWire(tx.txid);
    const isChild = ({ spends }: PracticeTx): boolean =>
      spends.some((spent) => id.equals(spent.subarray(0, 32)));
    return [
      tx,
      ...[...this.mempool.values()].filter(isChild).flatMap((child) => this.familyOf(child)),
    ];
  }

  /** Makes a transaction that pays each of these amounts to a script. */
  pay(script: Buffer, ...amounts: bigint[]): PracticeTx {
    const outputs = amounts.map((sats) => ({ sats, script }));
    return buildTransaction([outpoint(this.#random().toString("hex"), 0)], outputs);
  }

  /** Mines one block, by default with the whole mempool. */
  mine(transactions = [...this.mempool.values()]): PracticeBlock {
    const coinbase = this.spend(outpoint(NO_HASH, 0xffffffff));
    const previous = this.blocks.at(-1)?.hash ?? NO_HASH;
    const time = FIRST_BLOCK_TIME + 600 * this.blocks.length;
    const block = buildBlock(previous, time, [coinbase, ...transactions]);
    for (const tx of transactions) this.#dropConflicts(tx);
    this.blocks.push(block);
    this.#everyBlock.set(block.hash, block);
    return block;
  }

  mineEmpty(count: number): void {
    for (let n = 0; n < count; n++) this.mine([]);
  }

  /** Replaces the last `depth` blocks with `length` new ones. Their transactions vanish. */
  reorg(plan: { depth: number; length?: number; firstBlock?: PracticeTx[] }): void {
    const { depth, length = depth + 1, firstBlock = [] } = plan;
    this.blocks.length -= depth;
    for (let n = 0; n < length; n++) this.mine(n === 0 ? firstBlock : []);
  }

  /** Any block ever mined, stale ones too. */
  block(hash: Hash): PracticeBlock | undefined {
    return this.#everyBlock.get(hash);
  }

  find(txid: Hash): Located | undefined {
    return this.#search((tx) => tx.txid === txid);
  }

  spenderOf(output: Outpoint): Located | undefined {
    return this.#search((tx) => tx.spends.some((spent) => spent.equals(output)));
  }

  /** The transactions that pay a matching script or spend from one, the oldest first. */
  historyOf(isScript: (script: Buffer) => boolean): Located[] {
    const mined = this.blocks.flatMap(({ transactions }, height) =>
      transactions.map((tx) => ({ tx, height })),
    );
    const pending = [...this.mempool.values()].map((tx) => ({ tx, height: undefined }));
    const coins = new Set<string>();
    return [...mined, ...pending].filter(({ tx }) => {
      const paid = parseWhole(tx.raw).outputs.flatMap(({ script }, vout) =>
        isScript(script) ? `${tx.txid}:${vout}` : [],
      );
      for (const coin of paid) coins.add(coin);
      return paid.length > 0 || tx.spends.some((spent) => coins.has(outpointName(spent)));
    });
  }

  #search(matches: (tx: PracticeTx) => boolean): Located | undefined {
    for (const [height, block] of this.blocks.entries()) {
      const tx = block.transactions.find(matches);
      if (tx) return { tx, height };
    }
    for (const tx of this.mempool.values()) if (matches(tx)) return { tx, height: undefined };
    return undefined;
  }

  #dropConflicts(tx: PracticeTx): void {
    this.mempool.delete(tx.txid);
    for (const other of this.mempool.values()) if (conflict(tx, other)) this.evict(other);
  }

  #output(sats: bigint): Output {
    return { sats, script: Buffer.concat([Buffer.of(0x00, 0x20), this.#random()]) };
  }

  #random(): Buffer {
    return sha256d(Buffer.from(`${this.#seed} ${this.#randomCount++}`));
  }
}
