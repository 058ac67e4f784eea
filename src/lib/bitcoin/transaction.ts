import {
  type Hash,
  hashFromWire,
  hashToWire,
  MalformedError,
  Reader,
  sha256d,
  uint32,
} from "./bytes.ts";

/** An outpoint in wire format: 32 bytes of txid and 4 of index. */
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

export interface Output {
  sats: bigint;
  script: Buffer;
}

/** A fully parsed transaction. */
export interface WholeTx extends ScannedTx {
  raw: Buffer;
  version: number;
  vsize: number;
  outputs: Output[];
  /** One for each input, or none at all. */
  witnesses: Buffer[][];
}

export function outpoint(txid: Hash, index: number): Outpoint {
  return Buffer.concat([hashToWire(txid), uint32(index)]);
}

export function splitOutpoint(point: Outpoint): { txid: Hash; vout: number } {
  return { txid: hashFromWire(point.subarray(0, 32)), vout: point.readUInt32LE(32) };
}

/** As people write it: `txid:vout`. */
export function outpointName(point: Outpoint): string {
  const { txid, vout } = splitOutpoint(point);
  return `${txid}:${vout}`;
}

export function outpointNamed(name: string): Outpoint {
  return outpoint(name.slice(0, 64), Number(name.slice(65)));
}

/**
 * Reads one transaction, and returns its bytes without witnesses and the outpoints that it spends.
 * Scripts are not validated, because anything that a miner may include has to parse.
 */
export function readTransaction(
  reader: Reader,
  keep?: Pick<WholeTx, "outputs" | "witnesses">,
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
    const amountAt = reader.skip(8);
    const scriptAt = reader.skip(reader.compactSize());
    keep?.outputs.push({
      sats: bytes.readBigUInt64LE(amountAt),
      script: bytes.subarray(scriptAt, reader.offset),
    });
  }
  const bodyEnd = reader.offset;

  if (!hasWitness) {
    reader.skip(4);
    return { stripped: bytes.subarray(start, reader.offset), spends };
  }
  for (let inputs = spends.length; inputs > 0; inputs--) {
    keep?.witnesses.push([]);
    for (let items = reader.compactSize(); items > 0; items--) {
      const itemAt = reader.skip(reader.compactSize());
      keep?.witnesses.at(-1)?.push(bytes.subarray(itemAt, reader.offset));
    }
  }
  const stripped = Buffer.allocUnsafe(bodyEnd - bodyStart + 8);
  stripped.writeUInt32LE(bytes.readUInt32LE(start));
  bytes.copy(stripped, 4, bodyStart, bodyEnd);
  stripped.writeUInt32LE(bytes.readUInt32LE(reader.skip(4)), stripped.length - 4);
  return { stripped, spends };
}

/** Parses bytes that hold exactly one transaction. Throws `MalformedError` otherwise. */
export function parseWhole(raw: Buffer): WholeTx {
  const reader = new Reader(raw);
  const kept = { outputs: [], witnesses: [] };
  const { stripped, spends } = readTransaction(reader, kept);
  reader.end();
  const vsize = Math.ceil((3 * stripped.length + raw.length) / 4);
  const txid = hashFromWire(sha256d(stripped));
  return { txid, raw, version: raw.readUInt32LE(0), vsize, spends, ...kept };
}

/** Parses exactly one transaction, into the form that `scanBlock` returns. */
export function scanTransaction(raw: Buffer): ScannedTx & { stripped: Buffer; raw: Buffer } {
  const reader = new Reader(raw);
  const body = readTransaction(reader);
  reader.end();
  return { txid: hashFromWire(sha256d(body.stripped)), ...body, raw };
}

export function outputsOf(stripped: Buffer): Output[] {
  const kept = { outputs: [], witnesses: [] };
  readTransaction(new Reader(stripped), kept);
  return kept.outputs;
}

/** Maps the output scripts of a transaction that has been parsed before, without copying them. */
export function mapScripts<T>(
  stripped: Buffer,
  read: (bytes: Buffer, start: number, end: number) => T,
): T[] {
  const reader = new Reader(stripped);
  reader.skip(4);
  for (let left = reader.compactSize(); left > 0; left--) {
    reader.skip(OUTPOINT_SIZE);
    reader.skip(reader.compactSize() + 4);
  }
  const results: T[] = [];
  for (let left = reader.compactSize(); left > 0; left--) {
    reader.skip(8);
    results.push(read(stripped, reader.skip(reader.compactSize()), reader.offset));
  }
  return results;
}

/** Like `parseWhole`, but returns less, for callers that keep many in memory. */
export function parseTransaction(bytes: Buffer): Transaction {
  const { txid, spends, outputs } = parseWhole(bytes);
  return { txid, spends, outputScripts: outputs.map(({ script }) => script) };
}
