import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { SetupError } from "../../lib/errors.ts";
import { prepareFolder, writeDurably } from "../../lib/files.ts";
import { readKeyFile, Secret } from "./secret.ts";
import { readSetting, type Store, takeLock, writeSetting } from "./store.ts";

/** The given key, or the folder's. A key is only ever made for a database that has none. */
export function loadSecret(
  store: Pick<Store, "write">,
  folder: string,
  given?: Buffer,
): Promise<Secret> {
  const path = join(folder, "secret.key");
  return store.write(async (tx) => {
    await takeLock(tx, "setup");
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
