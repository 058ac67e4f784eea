// Changes the tower's secret key. Both keys are on disk before the one transaction that moves the
// data from one to the other. So after a crash, the data's fingerprint says which of them holds.
import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { SetupError } from "../../lib/errors.ts";
import { keyMatching, keyPath, nextKeyPath, retiredKeyPath, writeKeyFile } from "./key-files.ts";
import { migrate, refuseNewerSchema } from "./migrate.ts";
import { describeLocation, type Location, maintain } from "./open.ts";
import { type Resealed, resealAll } from "./sealed.ts";
import { Secret } from "./secret.ts";
import {
  finishRotation,
  isRetired,
  loadKey,
  recordSuccession,
  withInheritance,
} from "./secret-check.ts";
import { FolderInUse, openSqlite, sqlitePath } from "./sqlite.ts";
import { readSetting, type Tx, takeLock } from "./store.ts";

export interface RotationOrder extends Location {
  /** The present key, unless it is the folder's. */
  secretKey?: Buffer | undefined;
  /** By default, a random one. */
  newKey?: Buffer | undefined;
  /** More work for the same transaction, with the new secret. */
  alongside(tx: Tx, secret: Secret): Promise<void>;
}

export interface Rotation {
  /** Undefined if an earlier run had changed the key, and this one only finished its work. */
  change: (Resealed & { retiredPath: string }) | undefined;
  newKeyPath: string | undefined;
  /** Why values under the old key may linger in the unused pages of SQLite's file, if they may. */
  vacuumFailure: unknown;
}

const stillRunning = (location: Location): SetupError =>
  new SetupError(
    `Belfry is running on ${describeLocation(location)}, and would go on using the old key. Stop it${location.database ? " on every machine" : ""}, rotate, and start it again. Nothing was changed.`,
  );

const noData = (location: Location): SetupError =>
  new SetupError(
    `There is no Belfry data in ${describeLocation(location)}. Give the tower's --db-folder and --database.`,
  );

export async function rotateSecret(order: RotationOrder): Promise<Rotation> {
  const { folder, database } = order;
  if (!database && !existsSync(sqlitePath(folder))) throw noData(order);
  const change = await maintain(order, (tx) => changeKey(tx, order)).catch((error: unknown) => {
    throw error instanceof FolderInUse ? stillRunning(order) : error;
  });
  const vacuumFailure = database
    ? undefined
    : await vacuum(folder).catch((error: unknown) => error);
  const newKeyPath = await maintain(order, async (tx) => {
    await takeLock(tx, "setup");
    await finishRotation(tx, folder);
    const fingerprint = await readSetting(tx.db, "key");
    return [keyPath(folder), nextKeyPath(folder)].find((path) => keyMatching(path, fingerprint));
  }).catch((error: SetupError) => {
    throw new SetupError(
      `The key was changed, and the new one is in ${nextKeyPath(folder)}, but the last step failed. Run this again. ${error.message}`,
    );
  });
  return { change, newKeyPath, vacuumFailure };
}

async function changeKey(tx: Tx, order: RotationOrder): Promise<Rotation["change"]> {
  const { folder, secretKey, newKey } = order;
  await takeLock(tx, "setup");
  const fingerprint = (await refuseNewerSchema(tx)) > 0 && (await readSetting(tx.db, "key"));
  if (!fingerprint) throw noData(order);
  if (tx.engine === "postgres" && !(await (await import("./postgres.ts")).excludeInstances(tx)))
    throw stillRunning(order);
  await migrate(tx);

  const isRepeat =
    secretKey &&
    newKey &&
    new Secret(newKey).fingerprint === fingerprint &&
    (await isRetired(tx.db, new Secret(secretKey)));
  if (isRepeat || (!secretKey && (await finishRotation(tx, folder)))) return undefined;

  const [oldKey, key] = [await loadKey(tx, folder, secretKey), newKey ?? randomBytes(32)];
  const old = await withInheritance(tx.db, oldKey);
  const secret = new Secret(key, old.inheritance());
  if (secret.fingerprint === fingerprint || (await isRetired(tx.db, secret)))
    throw new SetupError(
      "BELFRY_NEW_SECRET_KEY is a key that this tower has used. Make a new one.",
    );

  const retiredPath = retiredKeyPath(folder, fingerprint);
  writeKeyFile(folder, retiredPath, oldKey);
  writeKeyFile(folder, nextKeyPath(folder), key);
  const resealed = await resealAll(tx, old, secret);
  await recordSuccession(tx, old, secret);
  await order.alongside(tx, secret);
  return { ...resealed, retiredPath };
}

async function vacuum(folder: string): Promise<undefined> {
  const store = await openSqlite(folder);
  await store.file?.vacuum().finally(() => store.close());
}
