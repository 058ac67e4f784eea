// Errors here never quote their input, which may be a private key pasted by mistake.
import { checksum } from "@bitcoinerlab/descriptors-scure";
import { sha256 } from "@noble/hashes/sha2.js";
import { createBase58check } from "@scure/base";
import { MalformedError } from "./bytes.ts";
import type { NetworkName } from "./networks.ts";
import { holdsPrivateKey } from "./private-keys.ts";

const base58 = createBase58check(sha256);

const EXTENDED = /\b[xyztuvYZUV]pub\w+/g;
const DESCRIPTOR = /\b(sh|wsh|wpkh|pkh|pk|tr|rawtr|addr|raw|combo)\([^\s"]*\)(#\w*)?/g;
const KEY = /^(\[[^\]]+\])?(0[23][0-9a-f]{64}|[xyztuv]pub\w+(\/[^(),]+)?)$/i;

const MULTIPATH = /<(\d+(?:;\d+)+)>/g;

const VERSIONS = { main: "0488b21e", test: "043587cf" };

/**
 * Cleans up a wallet's export, which may be JSON, have comments, or have been line-wrapped by
 * email.
 */
function tidy(given: string): string {
  if (given.trim() === "") throw new MalformedError("it is empty");
  const lines = given
    .replaceAll("\\/", "/")
    .replace(/[’′]/g, "'")
    .split(/[\r\n]+/);
  const text = lines.filter((line) => !/^\s*#(?!\w{8}\s*$)/.test(line)).join("\n");
  const isWhole = (line: string): boolean => line.split("(").length === line.split(")").length;
  const several = text.includes("(") && text.split("\n").every(isWhole);
  const plain = several
    ? text.replace(/(?<=[,(]) +|(?<! ) +(?=[,)])|(?<!\s)\s+(?=#)/g, "")
    : text.replace(/\s/g, "");
  if (holdsPrivateKey(given) || holdsPrivateKey(plain)) {
    throw new MalformedError("it holds a private key. Give the public one");
  }
  return plain.trim().replace(/^"(.*)"$/, "$1");
}

function withoutChecksum(written: string): string {
  const [body = "", stated] = written.split("#");
  // People swap `h` and `'` in hardened steps without updating the checksum.
  const spellings = [body, ...["h", "'"].map((mark) => respell(body, mark))];
  if (stated === undefined || spellings.some((one) => checksum(one) === stated)) return body;
  throw new MalformedError("its checksum does not match, so something in it was mistyped");
}

const respell = (text: string, mark: string): string =>
  text.replace(/(?<=\/(?:\d+|\*))['hH]/g, mark);

/** SLIP 132's ypub and zpub are xpubs under another name. */
function asXpub(key: string, network: NetworkName): string {
  const kind = /^[xyz]/i.test(key) ? "main" : "test";
  if ((kind === "main") !== (network === "bitcoin")) {
    const home = kind === "main" ? "mainnet" : "a test network";
    throw new MalformedError(`its ${key.slice(0, 4)} is for ${home}, and not for ${network}`);
  }
  try {
    const body = base58.decode(key).subarray(4);
    return base58.encode(Buffer.concat([Buffer.from(VERSIONS[kind], "hex"), body]));
  } catch {
    throw new MalformedError(`its ${key.slice(0, 4)} is mistyped or cut short`);
  }
}

/** Expands BIP 389's `<0;1>` into one descriptor for each path, in canonical form. */
function pathsOf(text: string, network: NetworkName): string[] {
  const plain = respell(text, "h")
    .replace(EXTENDED, (key) => asXpub(key, network))
    .replaceAll("/**", "/<0;1>/*");
  const counts = new Set(plain.match(MULTIPATH)?.map((steps) => steps.split(";").length));
  if (counts.size > 1) throw new MalformedError("its keys have different numbers of paths");
  const [length = 1] = counts;
  // Splitting leaves each list of steps at an odd index.
  const pieces = plain.split(MULTIPATH).map((piece, at) => (at % 2 ? piece.split(";") : [piece]));
  return Array.from({ length }, (_, n) => pieces.map((piece) => piece[n] ?? piece[0]).join(""));
}

const normalise = (text: string, network: NetworkName): string =>
  pathsOf(text, network)[0] as string;

/** Reads a bare key as a descriptor's key expression. An xpub without a path gets `/0/*`. */
export function keyIn(given: string, network: NetworkName): string | undefined {
  const [key, , , path] = KEY.exec(tidy(given)) ?? [];
  return key && normalise(key.match(EXTENDED) && !path ? `${key}/0/*` : key, network);
}

/** The kind of address that a wallet makes from a lone key, by its path or its SLIP 132 name. */
function descriptorFor(key: string, given: string): string {
  const purpose = /^\[\w+\/(\d+)h/.exec(key)?.[1];
  if (/\b[YZUV]pub/.test(given) || ["45", "48", "87"].includes(purpose ?? "")) {
    throw new MalformedError("it is one key of a multisig. Give the whole descriptor");
  }
  if (purpose === "49" || /\b[yu]pub/.test(given)) return `sh(wpkh(${key}))`;
  return `${{ 44: "pkh", 86: "tr" }[purpose ?? ""] ?? "wpkh"}(${key})`;
}

/** The receiving descriptor in a wallet's export, in canonical form and without its checksum. */
export function descriptorIn(given: string, network: NetworkName): string {
  const key = keyIn(given, network);
  if (key) return descriptorFor(key, given);
  const written = tidy(given).match(DESCRIPTOR) ?? [];
  const all = new Set(written.map((one) => normalise(withoutChecksum(one), network)));
  const isChange = (one: string): boolean =>
    one.includes("/1/*") && all.has(one.replaceAll("/1/*", "/0/*"));
  const [first, ...others] = [...all].filter((one) => !isChange(one));
  if (!first)
    throw new MalformedError("it is neither a compressed public key, an xpub nor a descriptor");
  if (others.length === 0) return first;
  throw new MalformedError(`it holds ${others.length + 1} different descriptors. Give one`);
}

/** If a bare key does not indicate its address type, returns a descriptor for every common type. */
function guessesFor(key: string, given: string): string[] {
  const likeliest = descriptorFor(key, given);
  if (/^\[\w+\/(44|49|84|86)h/.test(key) || /\b[yzuv]pub/.test(given)) return [likeliest];
  return [`wpkh(${key})`, `tr(${key})`, `sh(wpkh(${key}))`, `pkh(${key})`];
}

/** Every descriptor in what a wallet exported, with the change that belongs to each. */
export function branchesIn(given: string, network: NetworkName): string[] {
  const text = tidy(given);
  const [key, , , path] = KEY.exec(text) ?? [];
  const keys = key && pathsOf(key.match(EXTENDED) && !path ? `${key}/0/*` : key, network);
  const stated = keys
    ? keys.flatMap((one) => guessesFor(one, given))
    : (text.match(DESCRIPTOR) ?? []).flatMap((one) => pathsOf(withoutChecksum(one), network));
  if (stated.length === 0) {
    throw new MalformedError("it is neither an address, an xpub nor a descriptor");
  }
  const change = /<|\*\*/.test(text) ? [] : stated.map((one) => one.replaceAll("/0/*", "/1/*"));
  return [...new Set([...stated, ...change])].sort();
}

export const withChecksum = (descriptor: string): string => `${descriptor}#${checksum(descriptor)}`;
