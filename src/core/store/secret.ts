import { createCipheriv, createDecipheriv, hash, randomBytes, timingSafeEqual } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { blake2b } from "@noble/hashes/blake2.js";
import type { z } from "zod";
import { reasonOf, SetupError } from "../../lib/errors.ts";
import { DamagedColumn, parseColumn } from "./columns.ts";
import {
  bindingOf,
  type RowKey,
  type SealedColumn,
  type SealedRow,
  sealedValueOf,
} from "./sealed.ts";

const CIPHER = "chacha20-poly1305";
const NONCE_SIZE = 12;
const TAG_SIZE = 16;

/** At most nine letters, and never renamed: stored data depends on them. */
type Purpose =
  | "check"
  | "digest"
  | "seal"
  | "session"
  | "setup"
  | "answer"
  | "audit"
  | "webhook"
  | "fees"
  | "shell"
  | "device"
  | "freeze";

/** Keyed BLAKE2b-512. */
export function keyedHash(key: Uint8Array, message: Uint8Array): Buffer {
  return Buffer.from(blake2b(message, { key }));
}

/** Compares in a time that tells nothing of where two texts differ. */
export function isSameSecret(given: string, expected: string): boolean {
  return timingSafeEqual(hash("sha256", given, "buffer"), hash("sha256", expected, "buffer"));
}

/** What a tower still needs of the keys that it had before. None of it decrypts or grants access. */
export interface Inheritance {
  /** The first key's. What was digested is not stored, so it could never be digested anew. */
  digest: Uint8Array;
  /** The oldest first: to spend the coins at their addresses, and to check their audit entries. */
  retired: Record<"fees" | "audit", Uint8Array>[];
}

/** The tower's one secret. Each use gets a subkey of its own. */
export class Secret {
  readonly fingerprint: string;
  readonly #key: Uint8Array;
  readonly #retired: Inheritance["retired"];
  readonly #digestKey: Uint8Array;
  readonly #sealKey: Uint8Array;

  constructor(key: Uint8Array, inheritance?: Inheritance) {
    this.#key = key;
    this.#retired = inheritance?.retired ?? [];
    this.fingerprint = Buffer.from(this.subkey("check")).toString("hex");
    this.#digestKey = inheritance?.digest ?? this.subkey("digest");
    this.#sealKey = this.subkey("seal");
  }

  subkey(purpose: Purpose): Uint8Array {
    const personalization = Buffer.from(`belfry/${purpose}`.padEnd(16, "\0"));
    return blake2b(new Uint8Array(), { key: this.#key, personalization, dkLen: 32 });
  }

  /** One subkey for each key that the tower has had, the present one last. */
  generations(purpose: "fees" | "audit"): Uint8Array[] {
    return [...this.#retired.map((keys) => keys[purpose]), this.subkey(purpose)];
  }

  /** What the key that replaces this one inherits. */
  inheritance(): Inheritance {
    const own = { fees: this.subkey("fees"), audit: this.subkey("audit") };
    return { digest: this.#digestKey, retired: [...this.#retired, own] };
  }

  /** Proof that this tower wrote `text`, as 32 hex digits. */
  sign(purpose: Purpose, text: string): string {
    return keyedHash(this.subkey(purpose), Buffer.from(text)).toString("hex", 0, 16);
  }

  /** Finds a value again without storing it. */
  digest(text: string): Buffer {
    return Buffer.from(blake2b(Buffer.from(text), { key: this.#digestKey, dkLen: 32 }));
  }

  /** Encrypts a value for one column of one row. */
  seal<C extends SealedColumn>(column: C, row: RowKey<C>, text: string): Buffer {
    const nonce = randomBytes(NONCE_SIZE);
    const cipher = createCipheriv(CIPHER, this.#sealKey, nonce, { authTagLength: TAG_SIZE });
    cipher.setAAD(bindingOf(column, row), { plaintextLength: Buffer.byteLength(text) });
    return Buffer.concat([nonce, cipher.update(text, "utf8"), cipher.final(), cipher.getAuthTag()]);
  }

  unseal<C extends SealedColumn>(column: C, row: SealedRow<C>): string {
    const text = this.tryUnseal(sealedValueOf(column, row), bindingOf(column, row));
    if (text === undefined) throw new DamagedColumn(column);
    return text;
  }

  /** Undefined if the value is damaged, or belongs to another key or row. */
  tryUnseal(sealed: Uint8Array, binding: Buffer): string | undefined {
    // During an upgrade on PostgreSQL, an older instance may still write values without a binding.
    return this.#decrypt(sealed, binding) ?? this.unsealUnbound(sealed);
  }

  unsealJson<C extends SealedColumn, T>(column: C, row: SealedRow<C>, schema: z.ZodType<T>): T {
    return parseColumn(schema, this.unseal(column, row), column);
  }

  /** Opens a value as schema 6 and earlier sealed it. Undefined for any other. */
  unsealUnbound(sealed: Uint8Array): string | undefined {
    return this.#decrypt(sealed, Buffer.alloc(0));
  }

  #decrypt(sealed: Uint8Array, binding: Buffer): string | undefined {
    try {
      const [nonce, body] = [
        sealed.subarray(0, NONCE_SIZE),
        sealed.subarray(NONCE_SIZE, -TAG_SIZE),
      ];
      const cipher = createDecipheriv(CIPHER, this.#sealKey, nonce, { authTagLength: TAG_SIZE });
      cipher
        .setAuthTag(sealed.subarray(-TAG_SIZE))
        .setAAD(binding, { plaintextLength: body.length });
      return Buffer.concat([cipher.update(body), cipher.final()]).toString();
    } catch {
      return undefined;
    }
  }
}

export function parseSecretKey(text: string, origin: string): Buffer {
  if (/^[0-9a-f]{64}$/i.test(text.trim())) return Buffer.from(text.trim(), "hex");
  throw new SetupError(`${origin} must hold exactly 64 hex digits.`);
}

/** The secret, if there is one, without a look at the database, and so without its inheritance. */
export function peekSecret(folder: string, given?: Buffer): Secret | undefined {
  const path = join(folder, "secret.key");
  const key = given ?? (existsSync(path) ? readKeyFile(path) : undefined);
  return key && new Secret(key);
}

export function readKeyFile(path: string): Buffer {
  let text: string;
  try {
    text = readFileSync(path, "utf8");
  } catch (error) {
    throw new SetupError(`Cannot read the secret key ${path} (${reasonOf(error)}).`);
  }
  return parseSecretKey(text, `The secret key ${path}`);
}
