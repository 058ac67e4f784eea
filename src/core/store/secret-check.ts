import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { z } from "zod";
import { SetupError } from "../../lib/errors.ts";
import { publish } from "../../lib/files.ts";
import { parseColumn } from "./columns.ts";
import { keyMatching, keyPath, nextKeyPath, retiredKeyPath, writeKeyFile } from "./key-files.ts";
import { readKeyFile, Secret } from "./secret.ts";
import { type Database, type Db, readSetting, type Tx, takeLock, writeSetting } from "./store.ts";
import { readTowerKey, writeTowerKey } from "./tower-keys.ts";

const INHERITANCE = "inherited subkeys";

const subkey = z.codec(z.hex(), z.custom<Uint8Array>(), {
  decode: (text) => Buffer.from(text, "hex"),
  encode: (bytes) => Buffer.from(bytes).toString("hex"),
});
const inheritanceSchema = z.object({
  digest: subkey,
  retired: z.array(z.object({ fees: subkey, audit: subkey })),
});

/** Its presence says that the data once had the key with this fingerprint. */
const retiredSetting = (fingerprint: string): string => `retired key:${fingerprint}`;

export async function isRetired(db: Db, { fingerprint }: Secret): Promise<boolean> {
  return (await readSetting(db, retiredSetting(fingerprint))) !== undefined;
}

/** Makes `next` the data's key, in place of `old`. */
export async function recordSuccession(tx: Tx, old: Secret, next: Secret): Promise<void> {
  const inheritance = JSON.stringify(inheritanceSchema.encode(old.inheritance()));
  await writeTowerKey(tx, next, INHERITANCE, inheritance);
  await writeSetting(tx, retiredSetting(old.fingerprint), next.fingerprint);
  await writeSetting(tx, "key", next.fingerprint);
}

export async function withInheritance(db: Db, key: Buffer): Promise<Secret> {
  const text = await readTowerKey(db, new Secret(key), INHERITANCE);
  return new Secret(key, text ? parseColumn(inheritanceSchema, text, INHERITANCE) : undefined);
}

/** The data's secret, if it is the given one or the folder's. It changes nothing. */
export async function findSecret(
  db: Db,
  folder: string,
  given?: Buffer,
): Promise<Secret | undefined> {
  const expected = await readSetting(db, "key");
  const key =
    given ?? keyMatching(keyPath(folder), expected) ?? keyMatching(nextKeyPath(folder), expected);
  return key && new Secret(key).fingerprint === expected ? withInheritance(db, key) : undefined;
}

/**
 * The last step of a rotation: once the data has the new key, that replaces the retired one in
 * `secret.key`. Call it under the "setup" lock. Returns whether there was anything to do.
 */
export async function finishRotation({ db }: Tx, folder: string): Promise<boolean> {
  const [path, next] = [keyPath(folder), nextKeyPath(folder)];
  if (!existsSync(path) || !keyMatching(next, await readSetting(db, "key"))) return false;
  if (!(await isRetired(db, new Secret(readKeyFile(path))))) return false;
  publish(next, path);
  return true;
}

/** The given key, or the folder's. A key is only ever made for a database that has none. */
export async function loadKey(tx: Tx, folder: string, given?: Buffer): Promise<Buffer> {
  const path = keyPath(folder);
  await takeLock(tx, "setup");
  if (!given) await finishRotation(tx, folder);
  const expected = await readSetting(tx.db, "key");
  if (!given && !existsSync(path)) {
    if (expected) {
      throw new SetupError(
        `The secret key ${path} is missing, and the data cannot be read without it. Put it back, or set BELFRY_SECRET_KEY.`,
      );
    }
    writeKeyFile(folder, path, randomBytes(32));
  }
  const key = given ?? readKeyFile(path);
  const secret = new Secret(key);
  if (!expected) await writeSetting(tx, "key", secret.fingerprint);
  if (!expected || expected === secret.fingerprint) return key;

  const origin = given ? "BELFRY_SECRET_KEY" : path;
  const places = [path, nextKeyPath(folder), retiredKeyPath(folder, expected)];
  const place = places.find((one) => keyMatching(one, expected));
  const hint = place ? ` It is in ${place}.` : "";
  throw new SetupError(
    (await isRetired(tx.db, secret))
      ? `${origin} is a secret key that "belfry secret rotate" has retired. Use the new key.${hint}`
      : `${origin} is not the secret key that this data was written with. Use the original key.${hint}`,
  );
}

export async function loadSecret(
  store: Pick<Database, "write" | "expectKey">,
  folder: string,
  given?: Buffer,
): Promise<Secret> {
  const secret = await store.write(async (tx) =>
    withInheritance(tx.db, await loadKey(tx, folder, given)),
  );
  store.expectKey?.(secret.fingerprint);
  return secret;
}
