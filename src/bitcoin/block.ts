import { type Hash, hashFromWire, MalformedError, Reader, sha256d } from "./bytes.ts";
import { readTransaction, type ScannedTx } from "./transaction.ts";

export const HEADER_SIZE = 80;

/** The weight limit keeps a serialized block within this many bytes. */
export const MAX_BLOCK_SIZE = 4_000_000;

export interface Header {
  hash: Hash;
  previous: Hash;
  /** The proof-of-work target, in compact form. */
  bits: number;
}

export interface ScannedBlock {
  header: Header;
  transactions: ScannedTx[];
}

/** Reads the header at the start of `bytes`. */
export function parseHeader(bytes: Buffer): Header {
  const header = new Reader(bytes).take(HEADER_SIZE);
  return {
    hash: hashFromWire(sha256d(header)),
    previous: hashFromWire(header.subarray(4, 36)),
    bits: header.readUInt32LE(72),
  };
}

/**
 * Lists a block's txids and spent outpoints. The merkle root is checked, so a source that knows
 * a block's hash cannot leave a transaction out of it.
 */
export function scanBlock(bytes: Buffer): ScannedBlock {
  const reader = new Reader(bytes);
  const header = reader.take(HEADER_SIZE);
  const ids: Buffer[] = [];
  const transactions: ScannedTx[] = [];
  for (let left = reader.compactSize(); left > 0; left--) {
    const { id, spends } = readTransaction(reader);
    ids.push(id);
    transactions.push({ txid: hashFromWire(id), spends });
  }
  reader.end();
  if (!merkleRoot(ids).equals(header.subarray(36, 68))) {
    throw new MalformedError("its transactions do not match its merkle root");
  }
  return { header: parseHeader(header), transactions };
}

/** The root of txids in wire order. */
export function merkleRoot(ids: Buffer[]): Buffer {
  const pair = Buffer.alloc(64);
  let level = ids;
  while (level.length > 1) {
    const parents: Buffer[] = [];
    for (let index = 0; index < level.length; index += 2) {
      const left = level[index] as Buffer;
      const right = level[index + 1];
      // Repeating the last transactions leaves the root as it was (CVE-2012-2459).
      if (right?.equals(left)) throw new MalformedError("it repeats a transaction");
      pair.set(left, 0);
      pair.set(right ?? left, 32);
      parents.push(sha256d(pair));
    }
    level = parents;
  }
  if (!level[0]) throw new MalformedError("it has no transactions");
  return level[0];
}
