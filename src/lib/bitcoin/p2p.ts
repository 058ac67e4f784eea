import { randomBytes } from "node:crypto";
import ipaddr from "ipaddr.js";
import { HEADER_SIZE } from "./block.ts";
import {
  compactSize,
  type Hash,
  hashFromWire,
  hashToWire,
  MalformedError,
  Reader,
  sha256d,
  uint32,
} from "./bytes.ts";

const FRAME_SIZE = 24;
const MAX_PAYLOAD = 4_000_000;
const PROTOCOL_VERSION = 70016;
const INVENTORY = { tx: 1, block: 2 };
const WITH_WITNESS = 0x40000000;

/** The most items in one message, as Bitcoin Core has them. */
const MOST_ANNOUNCED = 50_000;
const MOST_ADDRESSES = 1000;
export const MOST_REQUESTED = 1000;
export const MOST_HEADERS = 2000;

/** What a node offers: all blocks, witnesses, or the last 288 blocks. */
export const SERVICES = { network: 1n, witness: 8n, recentBlocks: 1024n };

export interface PeerAddress {
  host: string;
  port: number;
}

export interface PeerMessage {
  command: string;
  payload: Buffer;
}

const checksumOf = (payload: Buffer): Buffer => sha256d(payload).subarray(0, 4);

export function frame(magic: string, command: string, payload: Buffer = Buffer.alloc(0)): Buffer {
  const name = Buffer.from(command.padEnd(12, "\0"));
  const header = [Buffer.from(magic, "hex"), name, uint32(payload.length), checksumOf(payload)];
  return Buffer.concat([...header, payload]);
}

/** Cuts a stream of bytes into messages. */
export async function* unframe(
  magic: string,
  stream: AsyncIterable<Buffer>,
): AsyncGenerator<PeerMessage> {
  let pending: Buffer = Buffer.alloc(0);
  // A block comes in many pieces, which are joined only once all are there.
  let [pieces, missing]: [Buffer[], number] = [[], 0];
  for await (const chunk of stream) {
    pieces.push(chunk);
    missing -= chunk.length;
    if (missing > 0) continue;
    pending = Buffer.concat([pending, ...pieces]);
    [pieces, missing] = [[], 0];
    while (pending.length >= FRAME_SIZE) {
      if (pending.toString("hex", 0, 4) !== magic) {
        throw new MalformedError("it is not a peer of this network");
      }
      const size = pending.readUInt32LE(16);
      if (size > MAX_PAYLOAD) throw new MalformedError("it sent an oversized message");
      missing = FRAME_SIZE + size - pending.length;
      if (missing > 0) break;
      const payload = pending.subarray(FRAME_SIZE, FRAME_SIZE + size);
      if (!checksumOf(payload).equals(pending.subarray(20, FRAME_SIZE))) {
        throw new MalformedError("it sent a damaged message");
      }
      yield { command: pending.toString("latin1", 4, 16).replace(/\0+$/, ""), payload };
      pending = pending.subarray(FRAME_SIZE + size);
    }
  }
}

/** A `version` message that offers no blocks, and asks for transaction relay. */
export function versionPayload(userAgent: string, unixTime: number): Buffer {
  const services = Buffer.alloc(8);
  services.writeBigUInt64LE(SERVICES.witness);
  const noAddress = Buffer.alloc(26);
  return Buffer.concat([
    uint32(PROTOCOL_VERSION),
    services,
    uint32(unixTime),
    uint32(0),
    noAddress,
    noAddress,
    randomBytes(8),
    compactSize(userAgent.length),
    Buffer.from(userAgent),
    uint32(0),
    Buffer.of(1),
  ]);
}

export function parseVersion(payload: Buffer): { services: bigint; startHeight: number } {
  const reader = new Reader(payload);
  reader.skip(4);
  const services = reader.take(8).readBigUInt64LE();
  // The time, two addresses and a nonce, and then the user agent.
  reader.skip(8 + 26 + 26 + 8);
  reader.skip(reader.compactSize());
  return { services, startHeight: reader.take(4).readInt32LE() };
}

function listIn<T>(payload: Buffer, most: number, read: (reader: Reader) => T): T[] {
  const reader = new Reader(payload);
  const length = reader.compactSize();
  if (length > most) throw new MalformedError("it sent an oversized list");
  const items = Array.from({ length }, () => read(reader));
  reader.end();
  return items;
}

/** What an `inv` or a `getdata` names. We never offer `wtxidrelay`, so transactions come by txid. */
export function parseInventory(payload: Buffer): { txids: Hash[]; hasBlock: boolean } {
  const items = listIn(payload, MOST_ANNOUNCED, (reader) => ({
    type: reader.take(4).readUInt32LE() & ~WITH_WITNESS,
    hash: reader.take(32),
  }));
  return {
    txids: items.filter(({ type }) => type === INVENTORY.tx).map(({ hash }) => hashFromWire(hash)),
    hasBlock: items.some(({ type }) => type === INVENTORY.block),
  };
}

export function parseHeaders(payload: Buffer): Buffer[] {
  return listIn(payload, MOST_HEADERS, (reader) => {
    const header = reader.take(HEADER_SIZE);
    // Each is followed by a count of transactions, which is always zero.
    reader.compactSize();
    return header;
  });
}

export function parseAddresses(payload: Buffer): (PeerAddress & { services: bigint })[] {
  return listIn(payload, MOST_ADDRESSES, (reader) => {
    reader.skip(4);
    const services = reader.take(8).readBigUInt64LE();
    const host = ipaddr.process(ipaddr.fromByteArray([...reader.take(16)]).toString()).toString();
    return { services, host, port: reader.take(2).readUInt16BE() };
  });
}

/** The lowest fee rate that a peer relays, in sat/vB. */
export function parseFeeFilter(payload: Buffer): number {
  return Number(new Reader(payload).take(8).readBigUInt64LE()) / 1000;
}

function itemsOf(type: number, hashes: Hash[]): Buffer {
  const items = hashes.flatMap((hash) => [uint32(type), hashToWire(hash)]);
  return Buffer.concat([compactSize(hashes.length), ...items]);
}

/** The payload of an `inv` for these transactions. */
export const inventoryOf = (txids: Hash[]): Buffer => itemsOf(INVENTORY.tx, txids);

export function getData(type: keyof typeof INVENTORY, hashes: Hash[]): PeerMessage {
  return { command: "getdata", payload: itemsOf(INVENTORY[type] | WITH_WITNESS, hashes) };
}

export function getHeaders(locator: Hash[], stop: Hash = "0".repeat(64)): PeerMessage {
  const hashes = [...locator, stop].map(hashToWire);
  const fields = [uint32(PROTOCOL_VERSION), compactSize(locator.length), ...hashes];
  return { command: "getheaders", payload: Buffer.concat(fields) };
}
