// The files in the data folder that hold secret keys.
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { prepareFolder, writeDurably } from "../../lib/files.ts";
import { readKeyFile, Secret } from "./secret.ts";

export const keyPath = (folder: string): string => join(folder, "secret.key");

/** Holds a rotation's new key from before the database commits until it replaces `secret.key`. */
export const nextKeyPath = (folder: string): string => join(folder, "secret.key.next");

/** Names a key in the names of files: its own once it is retired, and those of its backups. */
export const keyIdOf = (fingerprint: string): string => fingerprint.slice(0, 8);

export const retiredKeyPath = (folder: string, fingerprint: string): string =>
  join(folder, `secret.key.retired-${keyIdOf(fingerprint)}`);

export function writeKeyFile(folder: string, path: string, key: Buffer): void {
  prepareFolder(folder);
  writeDurably(path, `${key.toString("hex")}\n`);
}

/** The key in a file, if the file exists and the key has this fingerprint. */
export function keyMatching(path: string, fingerprint: string | undefined): Buffer | undefined {
  const key = existsSync(path) ? readKeyFile(path) : undefined;
  return key && new Secret(key).fingerprint === fingerprint ? key : undefined;
}

export function retiredSecrets(folder: string): Secret[] {
  return (existsSync(folder) ? readdirSync(folder) : [])
    .filter((name) => /^secret\.key\.retired-[0-9a-f]{8}$/.test(name))
    .map((name) => new Secret(readKeyFile(join(folder, name))));
}
