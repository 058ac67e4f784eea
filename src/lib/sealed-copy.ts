// A rescue that only its vault's trigger opens. docs/partners.md has the format, and its vectors.
import { createCipheriv, createDecipheriv, hash, hkdfSync } from "node:crypto";
import type { Hash } from "./bitcoin/bytes.ts";

const CIPHER = "chacha20-poly1305";
const [NONCE_SIZE, TAG_SIZE, KEY_SIZE, LENGTH_SIZE] = [12, 16, 32, 4];

/** As much of a txid as the tower's index holds. */
export const HINT_SIZE = 6;

/** A hint, and the copy's key encrypted under that hint's whole txid. */
export const SLOT_SIZE = HINT_SIZE + KEY_SIZE + TAG_SIZE;

/** Each is padded to a power of two within its bounds, so that most vaults look alike. */
export const SLOTS = { least: 64, most: 1024 };
export const BODY_SIZE = { least: 2 ** 16, most: 2 ** 24 };
export const ORDERS_SIZE = { least: 2 ** 12, most: 2 ** 15 };

/** A copy's id has 16 random bytes, and its key 32. */
export interface CopyKey {
  id: Buffer;
  key: Buffer;
}

export interface SealedCopy {
  hints: Buffer;
  body: Buffer;
}

type Bounds = { least: number; most: number };

function derive(secret: Buffer, id: Buffer, purpose: string, size = KEY_SIZE): Buffer {
  return Buffer.from(hkdfSync("sha256", secret, id, `belfry sealed copy 1 ${purpose}`, size));
}

/** No key encrypts two texts, so the nonce is always zero. */
function encrypt(key: Buffer, plain: Buffer): Buffer {
  const cipher = createCipheriv(CIPHER, key, Buffer.alloc(NONCE_SIZE), { authTagLength: TAG_SIZE });
  return Buffer.concat([cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
}

function decrypt(key: Buffer, sealed: Buffer): Buffer | undefined {
  try {
    const options = { authTagLength: TAG_SIZE };
    const cipher = createDecipheriv(CIPHER, key, Buffer.alloc(NONCE_SIZE), options);
    cipher.setAuthTag(sealed.subarray(-TAG_SIZE));
    return Buffer.concat([cipher.update(sealed.subarray(0, -TAG_SIZE)), cipher.final()]);
  } catch {
    return undefined;
  }
}

function roundUp(size: number, { least, most }: Bounds): number {
  if (size > most) throw new RangeError(`it is too large to seal: ${size} is over ${most}`);
  return Math.max(least, 2 ** Math.ceil(Math.log2(size)));
}

function pad(text: string, bounds: Bounds): Buffer {
  const length = Buffer.byteLength(text);
  const padded = Buffer.alloc(roundUp(LENGTH_SIZE + length, bounds));
  padded.write(text, padded.writeUInt32BE(length));
  return padded;
}

function unpad(padded: Buffer | undefined): string | undefined {
  if (!padded || padded.length < LENGTH_SIZE) return undefined;
  return padded.toString("utf8", LENGTH_SIZE, LENGTH_SIZE + padded.readUInt32BE());
}

export function sealCopy({ id, key }: CopyKey, triggers: Hash[], file: string): SealedCopy {
  const real = triggers.map((trigger) => {
    const txid = Buffer.from(trigger, "hex");
    return Buffer.concat([txid.subarray(0, HINT_SIZE), encrypt(derive(txid, id, "trigger"), key)]);
  });
  const decoys = Array.from({ length: roundUp(real.length, SLOTS) - real.length }, (_, n) =>
    derive(key, id, `decoy ${n}`, SLOT_SIZE),
  );
  return {
    hints: Buffer.concat([...real, ...decoys].sort(Buffer.compare)),
    body: encrypt(derive(key, id, "body"), pad(file, BODY_SIZE)),
  };
}

export function slotsOf(hints: Buffer): Buffer[] {
  return Array.from({ length: Math.floor(hints.length / SLOT_SIZE) }, (_, n) =>
    hints.subarray(n * SLOT_SIZE, (n + 1) * SLOT_SIZE),
  );
}

/** The copy's key, if this is one of its triggers. A transaction that only shares a hint gives none. */
export function keyFor(id: Buffer, hints: Buffer, trigger: Hash): Buffer | undefined {
  const txid = Buffer.from(trigger, "hex");
  const wrapping = derive(txid, id, "trigger");
  return slotsOf(hints)
    .filter((slot) => txid.compare(slot, 0, HINT_SIZE, 0, HINT_SIZE) === 0)
    .map((slot) => decrypt(wrapping, slot.subarray(HINT_SIZE)))
    .find((key) => key !== undefined);
}

export function openBody({ id, key }: CopyKey, body: Buffer): string | undefined {
  return unpad(decrypt(derive(key, id, "body"), body));
}

/** `salt` has 16 random bytes, as a copy's orders change. */
export function sealOrders({ id, key }: CopyKey, salt: Buffer, orders: string): Buffer {
  const own = derive(key, id, `orders ${salt.toString("hex")}`);
  return Buffer.concat([salt, encrypt(own, pad(orders, ORDERS_SIZE))]);
}

export function openOrders({ id, key }: CopyKey, sealed: Buffer): string | undefined {
  const own = derive(key, id, `orders ${sealed.toString("hex", 0, 16)}`);
  return unpad(decrypt(own, sealed.subarray(16)));
}

/** With a fresh `challenge`, it proves that both parts are at hand. Without one, it names them. */
export function digestOf({ hints, body }: SealedCopy, challenge = ""): string {
  return hash("sha256", Buffer.concat([Buffer.from(challenge), hints, body]));
}
