import { type Millis, SECOND } from "../clock.ts";
import {
  type Hash,
  hashFromWire,
  hashToWire,
  MalformedError,
  Reader,
  sha256d,
  sha256dInto,
} from "./bytes.ts";
import { readTransaction, type ScannedTx } from "./transaction.ts";

export const HEADER_SIZE = 80;

/** The weight limit keeps a serialized block within this many bytes. */
export const MAX_BLOCK_SIZE = 4_000_000;

/** Version, one input, no output and a lock time. */
const MIN_TRANSACTION_SIZE = 51;

export interface Header {
  hash: Hash;
  previous: Hash;
  /** The proof-of-work target, in compact form. */
  bits: number;
}

export interface ScannedBlock {
  header: Header;
  transactions: (ScannedTx & { stripped: Buffer; raw: Buffer | undefined })[];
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

/** The timestamp of the header at the start of `bytes`. */
export function minedAt(bytes: Buffer): Millis {
  return bytes.readUInt32LE(68) * SECOND;
}

/**
 * Lists a block's txids and spent outpoints. The merkle root is checked, so a source that knows
 * a block's hash cannot leave a transaction out of it. That root does not cover the witnesses, so each
 * transaction's `raw` bytes are given only on request.
 */
export function scanBlock(bytes: Buffer, { withWitnesses = false } = {}): ScannedBlock {
  const reader = new Reader(bytes);
  const header = reader.take(HEADER_SIZE);
  const count = reader.compactSize();
  if (count > bytes.length / MIN_TRANSACTION_SIZE) throw new MalformedError("it is cut short");
  const ids = Buffer.alloc(32 * count);
  const bodies = Array.from({ length: count }, (_, n) => {
    const start = reader.offset;
    const { spends, stripped } = readTransaction(reader);
    sha256dInto(stripped, ids, 32 * n);
    const raw = withWitnesses ? bytes.subarray(start, reader.offset) : undefined;
    return { spends, stripped, raw };
  });
  reader.end();
  if (!merkleRoot(ids).equals(header.subarray(36, 68))) {
    throw new MalformedError("its transactions do not match its merkle root");
  }
  // One reversal puts every txid in display order. It also reverses the list, so read it from the
  // end.
  ids.reverse();
  const transactions = bodies.map(({ spends, stripped, raw }, n) => {
    const end = ids.length - 32 * n;
    return { txid: ids.toString("hex", end - 32, end), spends, stripped, raw };
  });
  return { header: parseHeader(header), transactions };
}

/** The merkle root of concatenated txids, in wire byte order. */
export function merkleRoot(ids: Buffer): Buffer {
  if (ids.length === 0) throw new MalformedError("it has no transactions");
  // Each level overwrites the one below. The spare slot is for doubling an odd last hash.
  const level = Buffer.concat([ids], ids.length + 32);
  for (let size = ids.length; size > 32; size = 32 * Math.ceil(size / 64)) {
    if (size % 64 !== 0) level.copyWithin(size, size - 32, size);
    // Repeating the last transactions leaves the root as it was (CVE-2012-2459).
    else if (level.compare(level, size - 64, size - 32, size - 32, size) === 0) {
      throw new MalformedError("it repeats a transaction");
    }
    for (let at = 0; at < size; at += 64) sha256dInto(level.subarray(at, at + 64), level, at / 2);
  }
  return level.subarray(0, 32);
}

/** Throws unless `branch` leads from a transaction, at `position`, to the header's merkle root. */
export function checkMerkleProof(
  header: Buffer,
  stripped: Buffer,
  branch: Hash[],
  position: number,
): void {
  const root = branch.reduce((hash, sibling, level) => {
    const pair = [hash, hashToWire(sibling)];
    return sha256d(Buffer.concat((position >>> level) & 1 ? pair.reverse() : pair));
  }, sha256d(stripped));
  // 64 bytes could be two hashes inside the tree, dressed up as a transaction.
  if (stripped.length === 64 || !root.equals(header.subarray(36, 68)))
    throw new MalformedError("its merkle proof is wrong");
}
