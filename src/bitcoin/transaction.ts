import {
  type Hash,
  hashFromWire,
  hashToWire,
  MalformedError,
  Reader,
  sha256d,
  uint32,
} from "./bytes.ts";

/** An output's name as inputs spell it: 32 bytes of txid and 4 of index. */
export type Outpoint = Buffer;

export const OUTPOINT_SIZE = 36;

/** All that a watcher needs to know of a transaction. */
export interface ScannedTx {
  txid: Hash;
  spends: Outpoint[];
}

export interface Transaction extends ScannedTx {
  outputScripts: Buffer[];
}

export function outpoint(txid: Hash, index: number): Outpoint {
  return Buffer.concat([hashToWire(txid), uint32(index)]);
}

export function splitOutpoint(point: Outpoint): { txid: Hash; vout: number } {
  return { txid: hashFromWire(point.subarray(0, 32)), vout: point.readUInt32LE(32) };
}

/**
 * Reads one transaction, and returns the bytes that its txid covers with the outputs that it spends.
 * Scripts are skipped, never judged: whatever a miner may include has to pass.
 */
export function readTransaction(
  reader: Reader,
  outputScripts?: Buffer[],
): { stripped: Buffer; spends: Outpoint[] } {
  const { bytes } = reader;
  const start = reader.skip(4);
  const hasWitness = bytes[reader.offset] === 0;
  if (hasWitness && reader.take(2)[1] !== 1) throw new MalformedError("it has an unknown format");

  const bodyStart = reader.offset;
  const spends: Outpoint[] = [];
  for (let left = reader.compactSize(); left > 0; left--) {
    spends.push(reader.take(OUTPOINT_SIZE));
    reader.skip(reader.compactSize() + 4);
  }
  if (spends.length === 0) throw new MalformedError("a transaction has no inputs");
  for (let left = reader.compactSize(); left > 0; left--) {
    reader.skip(8);
    const scriptStart = reader.skip(reader.compactSize());
    outputScripts?.push(bytes.subarray(scriptStart, reader.offset));
  }
  const bodyEnd = reader.offset;

  if (!hasWitness) {
    reader.skip(4);
    return { stripped: bytes.subarray(start, reader.offset), spends };
  }
  for (let inputs = spends.length; inputs > 0; inputs--) {
    for (let items = reader.compactSize(); items > 0; items--) reader.skip(reader.compactSize());
  }
  const stripped = Buffer.allocUnsafe(bodyEnd - bodyStart + 8);
  stripped.writeUInt32LE(bytes.readUInt32LE(start));
  bytes.copy(stripped, 4, bodyStart, bodyEnd);
  stripped.writeUInt32LE(bytes.readUInt32LE(reader.skip(4)), stripped.length - 4);
  return { stripped, spends };
}

/** Parses bytes that hold exactly one transaction. Throws `MalformedError` otherwise. */
export function parseTransaction(bytes: Buffer): Transaction {
  const reader = new Reader(bytes);
  const outputScripts: Buffer[] = [];
  const { stripped, spends } = readTransaction(reader, outputScripts);
  reader.end();
  return { txid: hashFromWire(sha256d(stripped)), spends, outputScripts };
}
