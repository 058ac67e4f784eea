import { hash } from "node:crypto";

/** A txid or block hash as people write it: 64 lower-case hex digits, in reversed byte order. */
export type Hash = string;

/** Bytes that are not what they claim to be. */
export class MalformedError extends Error {}

export function isHash(value: unknown): value is Hash {
  return typeof value === "string" && /^[0-9a-f]{64}$/.test(value);
}

/** Accepts upper case and surrounding spaces. Undefined if it is not a txid. */
export function normalizeTxid(text: unknown): Hash | undefined {
  const txid = typeof text === "string" ? text.trim().toLowerCase() : undefined;
  return isHash(txid) ? txid : undefined;
}

const firstDigest = Buffer.alloc(32);

/**
 * Writes the double SHA-256 of `data` into `target`. String digests cost a third as much as
 * Buffers.
 */
export function sha256dInto(data: Uint8Array, target: Buffer, offset: number): void {
  firstDigest.write(hash("sha256", data, "binary"), "binary");
  target.write(hash("sha256", firstDigest, "binary"), offset, "binary");
}

export function sha256d(data: Uint8Array): Buffer {
  const digest = Buffer.allocUnsafe(32);
  sha256dInto(data, digest, 0);
  return digest;
}

export function hashFromWire(bytes: Uint8Array): Hash {
  return Buffer.from(bytes).reverse().toString("hex");
}

export function hashToWire(id: Hash): Buffer {
  return Buffer.from(id, "hex").reverse();
}

/** Unlike `Buffer.from`, this does not stop quietly at the first bad digit. */
export function fromHex(text: string): Buffer {
  const bytes = Buffer.from(text, "hex");
  if (bytes.length * 2 !== text.length) throw new MalformedError("it is not hexadecimal");
  return bytes;
}

export function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(value);
  return bytes;
}

export function compactSize(value: number): Buffer {
  if (value < 0xfd) return Buffer.of(value);
  if (value <= 0xffff) return Buffer.of(0xfd, value & 0xff, value >> 8);
  return Buffer.concat([Buffer.of(0xfe), uint32(value)]);
}

/** Walks through wire bytes without copying them, and refuses to run off the end. */
export class Reader {
  readonly bytes: Buffer;
  offset = 0;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
  }

  /** Advances by `length`, and returns the previous offset. */
  skip(length: number): number {
    const start = this.offset;
    if (start + length > this.bytes.length) throw new MalformedError("it is cut short");
    this.offset += length;
    return start;
  }

  take(length: number): Buffer {
    return this.bytes.subarray(this.skip(length), this.offset);
  }

  compactSize(): number {
    const first = this.bytes.readUInt8(this.skip(1));
    if (first < 0xfd) return first;
    if (first === 0xfd) return this.bytes.readUInt16LE(this.skip(2));
    if (first === 0xfe) return this.bytes.readUInt32LE(this.skip(4));
    throw new MalformedError("it holds an impossible length");
  }

  end(): void {
    if (this.offset !== this.bytes.length) throw new MalformedError("it has bytes left over");
  }
}
