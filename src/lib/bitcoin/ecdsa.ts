import { secp256k1 } from "@noble/curves/secp256k1.js";
import { SigHash } from "@scure/btc-signer";
import { verify } from "tiny-secp256k1";

const { Signature } = secp256k1;

/** Converts a compact signature to DER, followed by SIGHASH_ALL. */
export function toScriptSignature(compact: Uint8Array): Buffer {
  const der = Signature.fromBytes(compact, "compact").toBytes("der");
  return Buffer.concat([der, Buffer.of(SigHash.ALL)]);
}

/** Verifies a DER signature. It must use SIGHASH_ALL and a low S, which nodes require to relay it. */
export function isSignedBy(key: Uint8Array, digest: Uint8Array, signature: Uint8Array): boolean {
  if (signature.at(-1) !== SigHash.ALL) return false;
  try {
    const compact = Signature.fromBytes(signature.subarray(0, -1), "der").toBytes("compact");
    return verify(digest, key, compact, true);
  } catch {
    return false; // The signature is not DER, or the key is invalid.
  }
}
