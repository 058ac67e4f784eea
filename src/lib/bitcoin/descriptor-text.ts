// Descriptors as wallets and people spell them, and the one spelling that Belfry keeps.
// Errors here never quote their input, which may be a private key pasted by mistake.
import { checksum } from "@bitcoinerlab/descriptors-scure";
import { sha256 } from "@noble/hashes/sha2.js";
import { createBase58check } from "@scure/base";
import { MalformedError } from "./bytes.ts";

const base58 = createBase58check(sha256);

/** An extended public key, under any of its SLIP 132 names. */
export const EXTENDED = /\b[xyztuvYZUV]pub\w+/g;

const MULTIPATH = /<(\d+(?:;\d+)+)>/g;

const VERSIONS = { main: "0488b21e", test: "043587cf" };

export const withChecksum = (descriptor: string): string => `${descriptor}#${checksum(descriptor)}`;

const respell = (text: string, mark: string): string =>
  text.replace(/(?<=\/(?:\d+|\*))['hH]/g, mark);

export function withoutChecksum(written: string): string {
  const [body = "", stated] = written.split("#");
  if (stated === undefined) return body;
  if (/[^ -~]/.test(body)) throw new MalformedError("it has a character that no descriptor has");
  // People swap `h` and `'` in hardened steps without updating the checksum.
  const spellings = [body, ...["h", "'"].map((mark) => respell(body, mark))];
  if (spellings.some((one) => checksum(one) === stated)) return body;
  throw new MalformedError("its checksum does not match, so something in it was mistyped");
}

function bytesOf(key: string): Buffer {
  try {
    const bytes = Buffer.from(base58.decode(key));
    if (bytes.length === 78) return bytes;
  } catch {
    // The library's words would repeat a part of it.
  }
  throw new MalformedError(`its ${key.slice(0, 4)} is mistyped or cut short`);
}

export const isMainnetKey = (key: string): boolean => /^[xyz]/i.test(key);

/** SLIP 132's ypub and zpub are xpubs under another name. */
function asXpub(key: string): string {
  const version = Buffer.from(VERSIONS[isMainnetKey(key) ? "main" : "test"], "hex");
  return base58.encode(Buffer.concat([version, bytesOf(key).subarray(4)]));
}

/** Whether it is a master key or a hardened child. Wallets put their two chains below such a key. */
export function isAccountKey(key: string): boolean {
  const bytes = bytesOf(key);
  return bytes[4] === 0 || bytes.readUInt32BE(9) >= 2 ** 31;
}

/**
 * One descriptor for each path, in canonical form. Several paths are written `<0;1>` in BIP 389,
 * `/**` in BIP 388, and `{0,1}` by Specter.
 */
export function pathsOf(text: string): string[] {
  const plain = respell(text, "h")
    .replace(EXTENDED, asXpub)
    .replaceAll("/**", "/<0;1>/*")
    .replace(/\/\{(\d+(?:,\d+)+)\}/g, (_, steps: string) => `/<${steps.replaceAll(",", ";")}>`);
  const counts = new Set(plain.match(MULTIPATH)?.map((steps) => steps.split(";").length));
  if (counts.size > 1) throw new MalformedError("its keys have different numbers of paths");
  const [length = 1] = counts;
  if (length > 16) throw new MalformedError("its keys have more than 16 paths");
  // Splitting leaves each list of steps at an odd index.
  const pieces = plain.split(MULTIPATH).map((piece, at) => (at % 2 ? piece.split(";") : [piece]));
  return Array.from({ length }, (_, n) => pieces.map((piece) => piece[n] ?? piece[0]).join(""));
}

/** A key after its origin, if the file has both parts of one. `path` may begin with `m`. */
export function withOrigin(
  key: string,
  fingerprint: string | null | undefined,
  path: string | null | undefined,
): string {
  if (!/^[xyztuvYZUV]pub\w+$/.test(key)) throw new MalformedError("one of its keys is not an xpub");
  const steps = /^m?\/?((?:\d+['hH]?\/?)*)$/.exec(path?.trim() ?? "?")?.[1]?.replace(/\/$/, "");
  if (steps === undefined || !/^[0-9a-f]{8}$/i.test(fingerprint ?? "")) return key;
  return `[${[fingerprint?.toLowerCase(), steps].filter(Boolean).join("/")}]${key}`;
}

const SCRIPTS = [
  ["sh(wsh(", "nested segwit (P2SH-P2WSH)"],
  ["sh(wpkh(", "nested segwit (P2SH-P2WPKH)"],
  ["sh(", "legacy (P2SH)"],
  ["wsh(", "native segwit (P2WSH)"],
  ["wpkh(", "native segwit (P2WPKH)"],
  ["pkh(", "legacy (P2PKH)"],
  ["pk(", "bare (P2PK)"],
  ["tr(", "taproot (P2TR)"],
  ["rawtr(", "taproot (P2TR)"],
] as const;

function signersOf(descriptor: string): string {
  const [, threshold, keys = ""] =
    /^(?:sh\(|wsh\(|tr\([^(),]+,)*(?:sorted)?multi(?:_a)?\((\d+),([^()]+)\)+$/.exec(descriptor) ??
    [];
  if (threshold) return `${threshold}-of-${keys.split(",").length} multisig`;
  if (/\b(older|after)\(/.test(descriptor)) return "Timelocked script";
  if (descriptor.includes("musig(")) return "MuSig2 multisig";
  return /^(sh\()?(wpkh|pkh|pk|tr|rawtr)\([^(),]+\)+$/.test(descriptor) ? "Single key" : "Script";
}

/** Such as "2-of-3 multisig, native segwit (P2WSH)". */
export function kindOf(descriptor: string): string {
  if (/^(addr|raw)\(/.test(descriptor)) return "One address";
  const script = SCRIPTS.find(([start]) => descriptor.startsWith(start))?.[1] ?? "bare";
  return `${signersOf(descriptor)}, ${script}`;
}
