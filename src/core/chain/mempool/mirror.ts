import { randomInt } from "node:crypto";
import type { Hash } from "../../../lib/bitcoin/bytes.ts";

export const TXID_SIZE = 32;

const WORDS = TXID_SIZE / 4;

/** A row is a txid, the number of the last list that held it, and the chain's height then. */
const [LIST, HEIGHT, ROW] = [WORDS, WORDS + 1, WORDS + 2];

/** In place of a list's number, for a txid that has left. */
const GONE = 0;

const FIRST_CAPACITY = 1024;

/** Memory that is never written costs nothing, so the second table has room for mainnet's usual. */
const SECOND_CAPACITY = 2 ** 18;

/** When a txid was seen in the mempool: the list's number, from 1, and the chain's height. */
export interface ListStamp {
  list: number;
  height: number;
}

export const packTxids = (txids: Hash[]): Buffer => Buffer.from(txids.join(""), "hex");

export function unpackTxids(packed: Buffer): Hash[] {
  return Array.from({ length: packed.length / TXID_SIZE }, (_, n) =>
    packed.toString("hex", n * TXID_SIZE, (n + 1) * TXID_SIZE),
  );
}

/**
 * The txids of one source's mempool, as a hash table in two typed arrays. A `Map` of 150,000 strings
 * takes three times the memory, and each list would leave as many strings to collect.
 */
export class MempoolMirror {
  #rows = new Int32Array(FIRST_CAPACITY * ROW);
  #count = 0;
  /** Row numbers from 1, by open addressing. It is never more than half full. */
  #slots = new Int32Array(2 * FIRST_CAPACITY);
  /** So that a server cannot choose txids that all want one slot. */
  readonly #seed = randomInt(2 ** 31);
  /** The txid that is being looked up. */
  readonly #key = new Int32Array(WORDS);

  /** Counts those that have left since the last list too. */
  get size(): number {
    return this.#count;
  }

  /** The height at which a txid was last known to be there, if it is. */
  heightOf(txid: Hash): number | undefined {
    const row = this.#rowOf(txid);
    return row === undefined ? undefined : this.#rows[row + HEIGHT];
  }

  /** Adds txids that lie end to end. Returns those that are new, and overwrites `txids`. */
  add(txids: Buffer, { list, height }: ListStamp): Buffer {
    let size = 0;
    for (let at = 0; at < txids.length; at += TXID_SIZE) {
      if ((this.#count + 1) * ROW > this.#rows.length) this.#grow();
      this.#load(txids, at);
      const slot = this.#slotOf(this.#key, 0);
      if (this.#slots[slot] === 0) {
        this.#rows.set(this.#key, this.#count * ROW);
        this.#rows[this.#count * ROW + LIST] = GONE;
        this.#slots[slot] = ++this.#count;
      }
      const row = ((this.#slots[slot] as number) - 1) * ROW;
      if (this.#rows[row + LIST] === GONE) {
        if (size < at) txids.copyWithin(size, at, at + TXID_SIZE);
        size += TXID_SIZE;
      }
      this.#rows[row + LIST] = list;
      this.#rows[row + HEIGHT] = height;
    }
    return Buffer.from(txids.subarray(0, size));
  }

  remove(txid: Hash): void {
    const row = this.#rowOf(txid);
    if (row !== undefined) this.#rows[row + LIST] = GONE;
  }

  /** Forgets every txid that was last seen before this list. */
  keepFrom(list: number): void {
    const rows = this.#rows;
    let kept = 0;
    for (let row = 0; row < this.#count * ROW; row += ROW) {
      if ((rows[row + LIST] as number) < list) continue;
      if (kept * ROW < row) rows.copyWithin(kept * ROW, row, row + ROW);
      kept++;
    }
    if (kept === this.#count) return;
    this.#count = kept;
    this.#reindex();
  }

  /** Every txid, end to end. */
  all(): Buffer {
    const txids = Buffer.allocUnsafe(this.#count * TXID_SIZE);
    let size = 0;
    for (let row = 0; row < this.#count * ROW; row += ROW) {
      if (this.#rows[row + LIST] === GONE) continue;
      for (let word = 0; word < WORDS; word++)
        size = txids.writeInt32LE(this.#rows[row + word] as number, size);
    }
    return txids.subarray(0, size);
  }

  #rowOf(txid: Hash): number | undefined {
    this.#load(Buffer.from(txid, "hex"), 0);
    const row = ((this.#slots[this.#slotOf(this.#key, 0)] as number) - 1) * ROW;
    return row < 0 || this.#rows[row + LIST] === GONE ? undefined : row;
  }

  #load(txids: Buffer, at: number): void {
    for (let word = 0; word < WORDS; word++) this.#key[word] = txids.readInt32LE(at + 4 * word);
  }

  /** The slot that holds the txid at `words[from]`, or the empty one where it belongs. */
  #slotOf(words: Int32Array, from: number): number {
    const [rows, slots] = [this.#rows, this.#slots];
    let mixed = this.#seed;
    for (let word = 0; word < WORDS; word++) {
      mixed = Math.imul(mixed ^ (words[from + word] as number), 0x9e3779b1);
      mixed ^= mixed >>> 15;
    }
    for (let slot = (mixed >>> 1) % slots.length; ; slot = (slot + 1) % slots.length) {
      const row = ((slots[slot] as number) - 1) * ROW;
      if (row < 0) return slot;
      let same = 0;
      while (same < WORDS && rows[row + same] === words[from + same]) same++;
      if (same === WORDS) return slot;
    }
  }

  #grow(): void {
    const capacity = Math.max(2 * this.#count, SECOND_CAPACITY);
    const rows = new Int32Array(capacity * ROW);
    rows.set(this.#rows);
    this.#rows = rows;
    this.#slots = new Int32Array(2 * capacity);
    this.#reindex();
  }

  #reindex(): void {
    this.#slots.fill(0);
    for (let n = 0; n < this.#count; n++) this.#slots[this.#slotOf(this.#rows, n * ROW)] = n + 1;
  }
}
