// An xpub's origin, and the PSBT fields that name it. Ledger and BitBox02 sign no multisig without them.
import { sha256 } from "@noble/hashes/sha2.js";
import { createBase58check } from "@scure/base";
import { HDKey } from "@scure/bip32";
import { bip32Path } from "@scure/btc-signer";
import { compactSize, Reader } from "./bytes.ts";

const base58 = createBase58check(sha256);

const MAGIC_LENGTH = 5;
const GLOBAL_XPUB = 1;

export const VERSIONS = {
  main: { public: 0x0488b21e, private: 0x0488ade4 },
  test: { public: 0x043587cf, private: 0x04358394 },
};

export interface Origin {
  fingerprint: number;
  path: number[];
}

export const withoutOrigin = (key: string): string => key.replace(/^\[.*\]/, "");

/** The same extended key under another name. */
export function withVersion(key: string, version: number): string {
  const bytes = Buffer.from(base58.decode(key));
  bytes.writeUInt32BE(version);
  return base58.encode(bytes);
}

/** Takes a public or a private key, after its `[origin]` if it has one. */
export function nodeOf(key: string): HDKey {
  const bare = withoutOrigin(key);
  return HDKey.fromExtendedKey(bare, VERSIONS[bare.startsWith("x") ? "main" : "test"]);
}

/** As in Bitcoin Core, an xpub without an origin is its own master. */
export function originOfXpub(key: string): Origin {
  const [, print, path = ""] = /^\[(\w{8})(.*)\]/.exec(key) ?? [];
  const own = nodeOf(key).fingerprint;
  return {
    fingerprint: print ? Number.parseInt(print, 16) : own,
    path: bip32Path(`m${path.replace(/h/gi, "'")}`),
  };
}

export const fingerprintText = (fingerprint: number): string =>
  fingerprint.toString(16).padStart(8, "0");

/** Such as `/48h/0h/0h/2h`. */
export const pathText = (path: number[]): string =>
  path.map((step) => (step < 2 ** 31 ? `/${step}` : `/${step - 2 ** 31}h`)).join("");

const sized = (bytes: Buffer): Buffer => Buffer.concat([compactSize(bytes.length), bytes]);

function globalFieldOf(key: string): Buffer {
  const { fingerprint, path } = originOfXpub(key);
  const xpub = Buffer.from(base58.decode(withoutOrigin(key)));
  // Signers refuse a whole PSBT in which an xpub's depth or index disagrees with its path, as
  // those of a key without an origin do. Neither has a part in deriving addresses.
  xpub[4] = path.length;
  xpub.writeUInt32BE(path.at(-1) ?? 0, 9);
  if (path.length === 0) xpub.writeUInt32BE(0, 5);
  const origin = Buffer.alloc(4 + 4 * path.length);
  origin.writeUInt32BE(fingerprint);
  for (const [n, step] of path.entries()) origin.writeUInt32LE(step, 4 + 4 * n);
  return Buffer.concat([sized(Buffer.concat([Buffer.of(GLOBAL_XPUB), xpub])), sized(origin)]);
}

/** An xpub's chain code and public key, which are the same however it is spelt. */
const identityOf = (xpub: Uint8Array): string => Buffer.from(xpub.subarray(-65)).toString("hex");

export function isSameXpub(a: string, b: string): boolean {
  const [first, second] = [a, b].map((key) => identityOf(base58.decode(withoutOrigin(key))));
  return first === second;
}

/** Where a PSBT's global fields end, and the xpubs among them. */
function readGlobals(psbt: Buffer): { end: number; xpubs: Set<string> } {
  const reader = new Reader(psbt);
  const xpubs = new Set<string>();
  reader.take(MAGIC_LENGTH);
  for (;;) {
    const key = reader.take(reader.compactSize());
    if (key.length === 0) return { end: reader.offset - 1, xpubs };
    if (key[0] === GLOBAL_XPUB) xpubs.add(identityOf(key));
    reader.take(reader.compactSize());
  }
}

export const hasGlobalXpubs = (psbt: string): boolean =>
  readGlobals(Buffer.from(psbt, "base64")).xpubs.size > 0;

/** Adds those of BIP 174's global xpubs that a PSBT in base64 lacks. Its library has no way to. */
export function withGlobalXpubs(psbt: string, keys: string[]): string {
  const bytes = Buffer.from(psbt, "base64");
  const { end, xpubs } = readGlobals(bytes);
  const byXpub = new Map(keys.map((key) => [identityOf(base58.decode(withoutOrigin(key))), key]));
  const fields = [...byXpub]
    .flatMap(([identity, key]) => (xpubs.has(identity) ? [] : [globalFieldOf(key)]))
    .sort(Buffer.compare);
  return Buffer.concat([bytes.subarray(0, end), ...fields, bytes.subarray(end)]).toString("base64");
}
