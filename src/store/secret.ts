import { createCipheriv, createDecipheriv, randomBytes } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { blake2b } from "@noble/hashes/blake2.js";
import { reasonOf, SetupError } from "../base/errors.ts";
import { prepareFolder, writeDurably } from "./folder.ts";
import { readSetting, type Store, takeTurn, writeSetting } from "./store.ts";

const CIPHER = "chacha20-poly1305";
const NONCE_SIZE = 12;
const TAG_SIZE = 16;

/** The tower's one secret. Each use gets a subkey of its own. */
export class Secret {
  readonly fingerprint: string;
  readonly #digestKey: Uint8Array;
  readonly #sealKey: Uint8Array;

  constructor(key: Uint8Array) {
    const subkey = (purpose: string): Uint8Array => {
      const personalization = Buffer.from(`belfry/${purpose}`.padEnd(16, "\0"));
      return blake2b(new Uint8Array(), { key, personalization, dkLen: 32 });
    };
    this.fingerprint = Buffer.from(subkey("check")).toString("hex");
    this.#digestKey = subkey("digest");
    this.#sealKey = subkey("seal");
  }

  /** Finds a value again without storing it. */
  digest(text: string): Buffer {
    return Buffer.from(blake2b(Buffer.from(text), { key: this.#digestKey, dkLen: 32 }));
  }

  seal(text: string): Buffer {
    const nonce = randomBytes(NONCE_SIZE);
    const cipher = createCipheriv(CIPHER, this.#sealKey, nonce, { authTagLength: TAG_SIZE });
    return Buffer.concat([nonce, cipher.update(text, "utf8"), cipher.final(), cipher.getAuthTag()]);
  }

  unseal(sealed: Uint8Array): string {
    const nonce = sealed.subarray(0, NONCE_SIZE);
    const cipher = createDecipheriv(CIPHER, this.#sealKey, nonce, { authTagLength: TAG_SIZE });
    cipher.setAuthTag(sealed.subarray(-TAG_SIZE));
    const text = cipher.update(sealed.subarray(NONCE_SIZE, -TAG_SIZE));
    return Buffer.concat([text, cipher.final()]).toString();
  }
}

export function parseSecretKey(text: string, origin: string): Buffer {
  if (/^[0-9a-f]{64}$/i.test(text.trim())) return Buffer.from(text.trim(), "hex");
  throw new SetupError(`${origin} must hold exactly 64 hex digits.`);
}

/** The given key, or the folder's. A key is only ever made for a database that has none. */
export function loadSecret(store: Store, folder: string, given?: Buffer): Promise<Secret> {
  const path = join(folder, "secret.key");
  return store.write(async (tx) => {
    await takeTurn(tx, "setup");
    const expected = await readSetting(tx.db, "key");
    if (!given && !existsSync(path)) {
      if (expected) {
        throw new SetupError(
          `The secret key ${path} is missing, and the data cannot be read without it. Put it back, or set BELFRY_SECRET_KEY.`,
        );
      }
      prepareFolder(folder);
      writeDurably(path, `${randomBytes(32).toString("hex")}\n`);
    }
    const secret = new Secret(given ?? readKeyFile(path));
    if (!expected) await writeSetting(tx, "key", secret.fingerprint);
    else if (expected !== secret.fingerprint) {
      throw new SetupError(
        `${given ? "BELFRY_SECRET_KEY" : path} is not the secret key that this data was written with. Use the original key.`,
      );
    }
    return secret;
  });
}

function readKeyFile(path: string): Buffer {
  let text: string;
  try {
    text = readFileSync(path, "utf8");
  } catch (error) {
    throw new SetupError(`Cannot read the secret key ${path} (${reasonOf(error)}).`);
  }
  return parseSecretKey(text, `The secret key ${path}`);
}
