import { TXID_SIZE } from "../mempool/mirror.ts";

const [QUOTE, COMMA, SPACE] = [0x22, 0x2c, 0x20];

/** A txid in its quotes. */
const ITEM_SIZE = 2 * TXID_SIZE + 2;

/** What a reply may hold besides txids. */
const MAX_REST = 16_384;

const DIGITS = new Int8Array(256).fill(-1);
for (const [value, digit] of Buffer.from("0123456789abcdef").entries()) DIGITS[digit] = value;

/**
 * Picks the txids out of a JSON reply as it arrives. A full mempool's list is 10 MB, and parsing it
 * whole would take several times that in memory, and stall the event loop.
 */
export class TxidListScanner {
  readonly #take: (txids: Buffer) => void;
  readonly #rest: number[] = [];
  /** How many bytes of what may be a txid were cut off by the end of the last chunk. */
  #pending = 0;
  #afterTxid = false;
  /** Both are used again for each chunk, so that a list leaves little to collect. */
  #bytes = Buffer.of();
  #txids = Buffer.of();

  /** `take` gets the txids end to end, in a buffer that is overwritten once it returns. */
  constructor(take: (txids: Buffer) => void) {
    this.#take = take;
  }

  readonly push = (chunk: Buffer): void => {
    const end = this.#pending + chunk.length;
    if (end > this.#bytes.length) {
      this.#bytes = Buffer.concat([this.#bytes], end + ITEM_SIZE);
      this.#txids = Buffer.allocUnsafe(this.#bytes.length);
    }
    const [bytes, txids] = [this.#bytes, this.#txids];
    chunk.copy(bytes, this.#pending);
    let [at, size] = [0, 0];
    while (at < end) {
      const byte = bytes[at] as number;
      if (byte === QUOTE && at + ITEM_SIZE > end) break;
      if (byte === QUOTE && decodeItem(bytes, at, txids, size)) {
        this.#afterTxid = true;
        at += ITEM_SIZE;
        size += TXID_SIZE;
      } else {
        this.#keep(byte);
        at++;
      }
    }
    this.#pending = bytes.copy(bytes, 0, at, end);
    if (size > 0) this.#take(txids.subarray(0, size));
  };

  /** The reply without its txids, so that a sound list reads as `[]`. The caller has to check that. */
  end(): Buffer {
    for (const byte of this.#bytes.subarray(0, this.#pending)) this.#keep(byte);
    return Buffer.from(this.#rest);
  }

  #keep(byte: number): void {
    if (byte <= SPACE) return;
    if (byte !== COMMA || !this.#afterTxid) this.#rest.push(byte);
    this.#afterTxid = false;
    if (this.#rest.length > MAX_REST) throw notTxids();
  }
}

export const notTxids = (): Error => new Error("some items in its list are not txids");

/** Writes the txid that is quoted at `from` into `target`. Returns false if there is none. */
function decodeItem(bytes: Buffer, from: number, target: Buffer, to: number): boolean {
  for (let n = 0, at = from + 1; n < TXID_SIZE; n++, at += 2) {
    const value =
      ((DIGITS[bytes[at] as number] as number) << 4) | (DIGITS[bytes[at + 1] as number] as number);
    if (value < 0) return false;
    target[to + n] = value;
  }
  return bytes[from + ITEM_SIZE - 1] === QUOTE;
}
