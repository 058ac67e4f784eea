import { secp256k1 } from "@noble/curves/secp256k1.js";
import { SigHash } from "@scure/btc-signer";
import { verify } from "tiny-secp256k1";

const { Signature } = secp256k1;

/** A compact signature as a script takes it, for SIGHASH_ALL. */
export function inScriptForm(compact: Uint8Array): Buffer {
  const der = Signature.fromBytes(compact, "compact").toBytes("der");
  return Buffer.concat([der, Buffer.of(SigHash.ALL)]);
}

/** Whether a signature covers the whole transaction, and is one that nodes relay. */
export function isSignedBy(key: Uint8Array, digest: Uint8Array, signature: Uint8Array): boolean {
  if (signature.at(-1) !== SigHash.ALL) return false;
  try {
    const compact = Signature.fromBytes(signature.subarray(0, -1), "der").toBytes("compact");
    return verify(digest, key, compact, true);
  } catch {
    return false; // It is not DER, or that is no key.
  }
}
