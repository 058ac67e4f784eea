// What partners sign, with Ed25519. Each text begins with its kind, so none can pass for another.
import { hash } from "node:crypto";
import { ed25519 } from "@noble/curves/ed25519.js";
import type { Millis } from "../../lib/clock.ts";

const bytesOf = (hex: string): Buffer => Buffer.from(hex, "hex");
const hexOf = (bytes: Uint8Array): string => Buffer.from(bytes).toString("hex");

export function newKeyPair(): { signingKey: string; publicKey: string } {
  const { secretKey, publicKey } = ed25519.keygen();
  return { signingKey: hexOf(secretKey), publicKey: hexOf(publicKey) };
}

export function sign(signingKey: string, text: string): string {
  return hexOf(ed25519.sign(Buffer.from(text), bytesOf(signingKey)));
}

export function isSigned(publicKey: string, text: string, signature: string): boolean {
  try {
    return ed25519.verify(bytesOf(signature), Buffer.from(text), bytesOf(publicKey), {
      zip215: false,
    });
  } catch {
    return false;
  }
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
