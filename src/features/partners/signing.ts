// What partners sign, with Ed25519. Each text begins with its kind, so none can pass for another.
import { hash, randomBytes, sign as signBytes } from "node:crypto";
import type { Millis } from "../../lib/clock.ts";
import { isSignedBy, privateKeyOf, publicKeyOf } from "../../lib/ed25519.ts";

const bytesOf = (hex: string): Buffer => Buffer.from(hex, "hex");

export function newKeyPair(): { signingKey: string; publicKey: string } {
  const seed = randomBytes(32);
  return { signingKey: seed.toString("hex"), publicKey: publicKeyOf(seed).toString("hex") };
}

export function sign(signingKey: string, text: string): string {
  return signBytes(null, Buffer.from(text), privateKeyOf(bytesOf(signingKey))).toString("hex");
}

export function isSigned(publicKey: string, text: string, signature: string): boolean {
  return isSignedBy(bytesOf(publicKey), text, bytesOf(signature));
}

/** A request's headers. They are signed by themselves, so that a stranger's body is never read. */
export interface Head {
  action: string;
  to: string;
  time: Millis;
  nonce: string;
  /** The SHA-256 of the body. */
  digest: string;
}

export const requestText = ({ action, to, time, nonce, digest }: Head): string =>
  ["belfry partner 1 request", action, to, time, nonce, digest].join("\n");

export const replyText = (nonce: string, status: number, content: string): string =>
  ["belfry partner 1 reply", nonce, status, hash("sha256", content)].join("\n");

export interface Receipt {
  id: string;
  /** Of the hints and the body. */
  digest: string;
  version: number;
  orders: Uint8Array;
}

export const receiptText = ({ id, digest, version, orders }: Receipt): string =>
  ["belfry partner 1 receipt", id, digest, version, hash("sha256", orders)].join("\n");
