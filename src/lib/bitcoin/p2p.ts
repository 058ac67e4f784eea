import { randomBytes } from "node:crypto";
import {
  compactSize,
  type Hash,
  hashFromWire,
  MalformedError,
  Reader,
  sha256d,
  uint32,
} from "./bytes.ts";

const HEADER_SIZE = 24;
const MAX_PAYLOAD = 4_000_000;
const PROTOCOL_VERSION = 70016;
const INVENTORY = { transaction: 1, block: 2 };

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
  for await (const chunk of stream) {
    pending = pending.length === 0 ? chunk : Buffer.concat([pending, chunk]);
    while (pending.length >= HEADER_SIZE) {
      if (pending.toString("hex", 0, 4) !== magic) {
        throw new MalformedError("it is not a peer of this network");
      }
      const size = pending.readUInt32LE(16);
      if (size > MAX_PAYLOAD) throw new MalformedError("it sent an oversized message");
      if (pending.length < HEADER_SIZE + size) break;
      const payload = pending.subarray(HEADER_SIZE, HEADER_SIZE + size);
      if (!checksumOf(payload).equals(pending.subarray(20, HEADER_SIZE))) {
        throw new MalformedError("it sent a damaged message");
      }
      yield { command: pending.toString("latin1", 4, 16).replace(/\0+$/, ""), payload };
      pending = pending.subarray(HEADER_SIZE + size);
    }
  }
}

/** A `version` message that offers no services and asks for transaction relay. */
export function versionPayload(userAgent: string, unixTime: number): Buffer {
  const noServices = Buffer.alloc(8);
  const noAddress = Buffer.alloc(26);
  return Buffer.concat([
    uint32(PROTOCOL_VERSION),
    noServices,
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

/** What an `inv` announces. We never offer `wtxidrelay`, so transactions come by txid. */
export function parseInventory(payload: Buffer): { txids: Hash[]; hasBlock: boolean } {
  const reader = new Reader(payload);
  const txids: Hash[] = [];
  let hasBlock = false;
  for (let left = reader.compactSize(); left > 0; left--) {
    const type = reader.take(4).readUInt32LE();
    const hash = reader.take(32);
    if (type === INVENTORY.transaction) txids.push(hashFromWire(hash));
    hasBlock ||= type === INVENTORY.block;
  }
  return { txids, hasBlock };
}
