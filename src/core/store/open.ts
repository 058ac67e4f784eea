import { existsSync } from "node:fs";
import { join } from "node:path";
import { type Clock, type Millis, SECOND, sleep, steadyNow } from "../../lib/clock.ts";
import { reasonOf, SetupError } from "../../lib/errors.ts";
import { migrate, refuseNewerSchema, SCHEMA_VERSION } from "./migrate.ts";
import { FolderInUse, openSqlite, snapshotSqlite, sqlitePath, visitSqlite } from "./sqlite.ts";
import { isCorruption, RESTORE_ADVICE } from "./sqlite-damage.ts";
import { type Database, type Snapshot, type Store, type Tx, takeLock } from "./store.ts";

/** Where the data is: in PostgreSQL if `database` is set, and otherwise in the folder. */
export interface Location {
  folder: string;
  database?: string | undefined;
}

const postgres = () => import("./postgres.ts");

/** Safe to show: it holds no credentials. */
export function describeLocation({ folder, database }: Location): string {
  if (!database) return folder;
  const { host, pathname } = new URL(database);
  return `PostgreSQL at ${host || "its socket"}${pathname}`;
}

/** Opens the database for serving, with its schema brought up to date. */
export async function openDatabase(location: Location): Promise<Database> {
  const { folder, database } = location;
  const refuseLoss = (): void =>
    refuseIfUsedBefore(folder, database ? describeLocation(location) : sqlitePath(folder));
  async function upgrade(tx: Tx): Promise<void> {
    await takeLock(tx, "setup");
    if ((await refuseNewerSchema(tx)) === 0) refuseLoss();
    await migrate(tx);
  }
  if (database) {
    await maintain(location, upgrade);
    return (await postgres()).servePostgres(database);
  }
  // SQLite would delete a log that it finds beside an empty file, and that may be all that is left.
  const store = await openSqlite(folder, refuseLoss);
  try {
    await store.write(upgrade);
    return store;
  } catch (error) {
    await store.close();
    throw unusable(location, error);
  }
}

/** Longer than a command such as `belfry account` holds the folder. */
const FOLDER_PATIENCE: Millis = 5 * SECOND;

/** As `openDatabase`, but a tower that starts while a command has the folder waits for its turn. */
export async function openWhenFree(location: Location, clock: Clock): Promise<Database> {
  for (const end = steadyNow(clock) + FOLDER_PATIENCE; ; await sleep(clock, SECOND / 10)) {
    try {
      return await openDatabase(location);
    } catch (error) {
      if (!(error instanceof FolderInUse) || steadyNow(clock) >= end) throw error;
    }
  }
}

/** Runs one long transaction on the database as it is. */
export async function maintain<T>(location: Location, work: (tx: Tx) => Promise<T>): Promise<T> {
  const { folder, database } = location;
  try {
    if (database) return await (await postgres()).maintainPostgres(database, work);
    const store = await openSqlite(folder);
    return await store.write(work).finally(() => store.close());
  } catch (error) {
    throw unusable(location, error);
  }
}

/** Sets up an empty database, on purpose. Returns false if there is data. */
export function startAfresh(location: Location): Promise<boolean> {
  return maintain(location, async (tx) => {
    await takeLock(tx, "setup");
    if ((await refuseNewerSchema(tx)) > 0) return false;
    await migrate(tx);
    return true;
  });
}

/** Lets a command write to the database, whether or not a tower is running. */
export async function visit<T>(
  location: Location,
  work: (store: Pick<Store, "write">) => Promise<T>,
): Promise<T> {
  const write: Store["write"] = (job) =>
    visitSqlite(location.folder, async (tx) => {
      if ((await refuseNewerSchema(tx)) === SCHEMA_VERSION) return job(tx);
      throw new SetupError("An older Belfry is running on this data. Restart it as this version.");
    });
  const own = await openDatabase(location).catch((error: unknown) => {
    if (!(error instanceof FolderInUse)) throw error;
    return undefined;
  });
  try {
    return await work(own ?? { write });
  } catch (error) {
    throw unusable(location, error);
  } finally {
    await own?.close();
  }
}

export async function openSnapshot({ folder, database }: Location): Promise<Snapshot> {
  return database ? (await postgres()).snapshotPostgres(database) : snapshotSqlite(folder);
}

export function unusable(location: Location, error: unknown): SetupError {
  if (error instanceof SetupError) return error;
  const advice = isCorruption(error) ? ` ${RESTORE_ADVICE}` : "";
  return new SetupError(
    `Cannot use the data in ${describeLocation(location)} (${reasonOf(error)}).${advice}`,
  );
}

// A tower that lost its database would start as a new one: healthy, and watching nothing.

/** Each is written only after a database has been set up. */
const TRACES = ["secret.key", "belfry.url"];

/** For a database that is missing or empty. `where` names it. */
function refuseIfUsedBefore(folder: string, where: string): void {
  const trace = TRACES.map((name) => join(folder, name)).find((path) => existsSync(path));
  if (!trace) return;
  throw new SetupError(
    `The data in ${where} is missing or empty, but ${trace} shows that a tower has run here. ` +
      'Put the data back, or load a backup with "belfry restore <file>". ' +
      'To watch nothing and begin again, run "belfry start-afresh" once. Give either the same --db-folder and --database.',
  );
}
