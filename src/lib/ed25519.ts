// Ed25519 by Node.js's own OpenSSL, with keys as their 32 raw bytes.
import { createPrivateKey, createPublicKey, type KeyObject, verify } from "node:crypto";

/** What precedes a seed in PKCS #8 (RFC 8410). */
const PKCS8_HEAD = Buffer.from("302e020100300506032b657004220420", "hex");

export function privateKeyOf(seed: Uint8Array): KeyObject {
  return createPrivateKey({ key: Buffer.concat([PKCS8_HEAD, seed]), format: "der", type: "pkcs8" });
}

export function publicKeyOf(seed: Uint8Array): Buffer {
  const { x = "" } = createPublicKey(privateKeyOf(seed)).export({ format: "jwk" });
  return Buffer.from(x, "base64url");
}

/** False too for a key or a signature that is malformed. */
export function isSignedBy(publicKey: Buffer, text: string, signature: Buffer): boolean {
  try {
    const key = { kty: "OKP", crv: "Ed25519", x: publicKey.toString("base64url") };
    return verify(null, Buffer.from(text), createPublicKey({ key, format: "jwk" }), signature);
  } catch {
    return false;
  }
}
