import { sha256 } from "@noble/hashes/sha2.js";
import { createBase58check } from "@scure/base";
import { privateKeysIn } from "./private-keys.ts";

const base58 = createBase58check(sha256);

function isValid(key: string): boolean {
  try {
    return base58.decode(key).length > 32;
  } catch {
    return false;
  }
}

/** A piece of the base64 in a backup or a ciphertext can look like a WIF key, so its checksum decides. */
export function jsonHoldsPrivateKey(text: string): boolean {
  return privateKeysIn(text).some((key) => /^.prv/i.test(key) || isValid(key));
}
