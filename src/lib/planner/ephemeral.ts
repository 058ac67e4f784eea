import { randomFillSync } from "node:crypto";
import { blake2b } from "@noble/hashes/blake2.js";
import { pointFromScalar, sign } from "tiny-secp256k1";
import { VaultError } from "./errors.ts";

/**
 * A key that signs one tree and is then wiped. It is kept in one typed array, which the garbage
 * collector does not move, and never becomes a string or a bigint, which could not be overwritten.
 * docs/vaults.md lists the ways in which a copy could still survive.
 */
export class EphemeralKey {
  /** In hex. */
  readonly publicKey: string;
  // V8 keeps an array of this size in its moving heap, unless it is made from a buffer.
  readonly #secret = new Uint8Array(new ArrayBuffer(32));
  #wiped = false;

  /** `dice` are hashed in with the system's randomness, so they can only add to it. */
  constructor(dice = "") {
    randomFillSync(this.#secret);
    const mixer = blake2b.create({ key: this.#secret, dkLen: 32 });
    mixer.update(Buffer.from(dice)).digestInto(this.#secret);
    mixer.destroy();
    this.publicKey = Buffer.from(pointFromScalar(this.#secret, true) ?? []).toString("hex");
  }

  /** Returns 64 bytes. */
  sign(digest: Uint8Array): Uint8Array {
    if (this.#wiped) throw new VaultError("This ephemeral key has been wiped.");
    return sign(digest, this.#secret);
  }

  wipe(): void {
    this.#secret.fill(0);
    this.#wiped = true;
  }
}
