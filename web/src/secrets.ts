import { holdsPrivateKey } from "../../src/lib/bitcoin/private-keys.ts";

/** A backup has PSBTs in base64, and a piece between two slashes can have the shape of a WIF key. */
const BASE64_IN_JSON = /"(?!.prv)[\w+/\\=]{120,}"/gi;

const SEED_WORDS = /^([a-z]{3,8}\s+){11,23}[a-z]{3,8}$/i;

/** A wallet's own file often has its private key, which must not leave this machine. */
export function requirePublic(given: string, { isTable = false } = {}): void {
  const text = given.replace(BASE64_IN_JSON, "").trim();
  // Mail wraps long lines. In JSON or a table, a label without its spaces could pass for a key.
  const joined = isTable || text.includes('"') ? "" : text.replace(/\s/g, "");
  const hasKey = holdsPrivateKey(text) || holdsPrivateKey(joined);
  if (!hasKey && !SEED_WORDS.test(text)) return;
  throw new Error(
    `It ${hasKey ? "holds a private key" : "looks like seed words"}, so it was not sent. Give the wallet's public export, or its master public key.`,
  );
}
