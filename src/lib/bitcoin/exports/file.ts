// What comes before any format: secrets, files that are known to be of no use, and JSON.
import { MalformedError } from "../bytes.ts";
import { jsonHoldsPrivateKey } from "../keys-in-json.ts";
import { holdsPrivateKey } from "../private-keys.ts";
import { withPatches } from "./electrum.ts";
import { isObject, type Json } from "./fields.ts";

/** Of a text in no JSON format. The patterns that search it are slow beyond. */
export const LONGEST_TEXT = 64_000;

const UNREADABLE: [RegExp, string][] = [
  [/^$/, "it is empty"],
  [
    /^([a-z]{3,8}\s+){11,23}[a-z]{3,8}$/,
    "it looks like seed words. Give the wallet's public export",
  ],
  [/^QklFM[QgT]/, "it is an encrypted Electrum wallet. Give its master public key"],
  [
    /^(H:2,|H2encrypt|SPRW1|U1BSV)/,
    "it is Sparrow's own wallet file. Export its output descriptor",
  ],
  [/^SQLite format 3/, "it is a wallet's database. Give what `listdescriptors` prints"],
  [/^BEB/, "it is an encrypted backup. Give the wallet's descriptor"],
  [/^(cHNidP8|70736274ff|psbt)/, "it is a transaction (a PSBT), and not a wallet"],
  [/^(ur:|B\$[2HZ])/i, "it is the text of an animated QR code. Export the wallet to a file"],
  [/^([0-9a-f]{2}){128,}$/i, "it may be an encrypted BSMS record. Export it without encryption"],
  [
    /^(\[[^\]]*\])?t?sp(scan|spend|1q)|\bsp\(\[?\w{8}/,
    "it is for silent payments, which Belfry cannot watch",
  ],
  [/\0/, "it is not a text file"],
];

const looksLikeJson = (text: string): boolean => /^(\{|\[\s*\{)/.test(text);

/**
 * An export without the title, prompt or command around it. Read as loose descriptors, it would
 * lose its paths and ranges.
 */
function unwrapped(text: string): string {
  if (looksLikeJson(text) || text.length > 100 * LONGEST_TEXT) return text;
  const record = text.search(/^(BSMS \d|addwallet )/m);
  if (record >= 0) return text.slice(record);
  // Coldcard's file for Bitcoin Core has this command, and a second for older versions.
  const command = /^importdescriptors '(\[.*\])'/m.exec(text)?.[1];
  if (command) return command;
  const start = text.search(/(\[\s*)?\{\s*"\w+"\s*:/);
  const end = text.lastIndexOf(text[start] === "[" ? "]" : "}");
  const around = text.slice(0, Math.max(start, 0)) + text.slice(end);
  return start >= 0 && end > start && !/pub\w{100}/.test(around)
    ? text.slice(start, end + 1)
    : text;
}

/** Trims it, and refuses what holds a secret or cannot be a wallet. */
export function textOf(given: string): string {
  const whole = given.replace(/[\u200b\ufeff]|^```\w*$/gm, "").trim();
  const text = unwrapped(whole);
  const hasKey = looksLikeJson(text)
    ? jsonHoldsPrivateKey(whole)
    : holdsPrivateKey(whole) || holdsPrivateKey(whole.replace(/\s/g, ""));
  if (hasKey) {
    throw new MalformedError(
      text.includes('"seed_version"')
        ? "it holds a private key. Give the master public key, from Electrum's Wallet > Information"
        : "it holds a private key. Give the public one",
    );
  }
  const cause = UNREADABLE.find(([pattern]) => pattern.test(text.slice(0, 2000)))?.[1];
  if (cause) throw new MalformedError(cause);
  if (text.length > LONGEST_TEXT && !looksLikeJson(text))
    throw new MalformedError(`it has more than ${LONGEST_TEXT} characters, and is not JSON`);
  return text;
}

function valuesIn(text: string): unknown[] {
  // Mail breaks long lines, also inside strings, and cutting an entry out leaves a comma.
  for (const attempt of [text, text.replace(/[\r\n]+|,(?=\s*[\]}])/g, "")]) {
    try {
      return JSON.parse(`[${attempt.replace(/,$/, "")}]`);
    } catch {
      // The parser's words would repeat a part of it.
    }
  }
  throw new MalformedError("it is JSON that is damaged or cut short, so a part may be missing");
}

/** Undefined for a text that is not JSON. */
export function jsonIn(text: string): Json | undefined {
  if (!looksLikeJson(text)) return undefined;
  const [value, ...more] = valuesIn(text);
  if (Array.isArray(value)) return { descriptors: value };
  if (!isObject(value)) return undefined;
  if ("seed_version" in value) return withPatches(value, more);
  if (more.length > 0) return { descriptors: [value, ...more] };
  // A node's reply wraps it.
  return isObject(value.result) ? value.result : value;
}
