import { sql } from "kysely";
import { SetupError } from "../base/errors.ts";
import { watchtower } from "./migrations/001-watchtower.ts";
import { COLUMN_TYPES, type Migration } from "./migrations/migration.ts";
import { type Db, readSetting, type Tx, writeSetting } from "./store.ts";

/** Append only: a released migration never changes. */
const MIGRATIONS: Migration[] = [watchtower];

export const SCHEMA_VERSION = MIGRATIONS.length;

async function schemaVersion(db: Db): Promise<number> {
  const tables = await db.introspection.getTables();
  if (!tables.some((table) => table.name === "settings")) return 0;
  return Number(await readSetting(db, "schema"));
}

export async function refuseNewerSchema(db: Db): Promise<void> {
  const version = await schemaVersion(db);
  if (version <= SCHEMA_VERSION) return;
  throw new SetupError(
    `This data was written by a newer Belfry (schema ${version}; this one knows ${SCHEMA_VERSION}). It was left untouched. Upgrade Belfry.`,
  );
}

/** Brings the schema up to date, wholly or not at all. */
export async function migrate(tx: Tx): Promise<void> {
  const pending = MIGRATIONS.slice(await schemaVersion(tx.db));
  for (const statement of pending.flatMap((migration) => migration(COLUMN_TYPES[tx.engine]))) {
    await sql.raw(statement).execute(tx.db);
  }
  if (pending.length > 0) await writeSetting(tx, "schema", String(SCHEMA_VERSION));
}
