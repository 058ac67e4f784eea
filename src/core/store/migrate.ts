import { sql } from "kysely";
import { SetupError } from "../../lib/errors.ts";
import { watchtower } from "./migrations/001-watchtower.ts";
import { accounts } from "./migrations/002-accounts.ts";
import { rescues } from "./migrations/003-rescues.ts";
import { trees } from "./migrations/004-trees.ts";
import { wallets } from "./migrations/005-wallets.ts";
import { cosigner } from "./migrations/006-cosigner.ts";
import { mainnet } from "./migrations/007-mainnet.ts";
import { alerts } from "./migrations/008-alerts.ts";
import { protection } from "./migrations/009-protection.ts";
import { realWallets } from "./migrations/010-real-wallets.ts";
import { partners } from "./migrations/011-partners.ts";
import { guard } from "./migrations/012-guard.ts";
import { otherServices } from "./migrations/013-other-services.ts";
import { COLUMN_TYPES, type Migration } from "./migrations/migration.ts";
import { readSetting, type Tx, takeLock, writeSetting } from "./store.ts";

/** Append only: a released migration never changes. */
const MIGRATIONS: Migration[] = [
  watchtower,
  accounts,
  rescues,
  trees,
  wallets,
  cosigner,
  mainnet,
  alerts,
  protection,
  realWallets,
  partners,
  guard,
  otherServices,
];

export const SCHEMA_VERSION = MIGRATIONS.length;

type Reader = Pick<Tx, "engine" | "db">;

/** 0 for a database that Belfry has never written to. */
async function schemaVersion({ engine, db }: Reader): Promise<number> {
  const query =
    engine === "sqlite"
      ? sql`select 1 from sqlite_master where name = 'settings'`
      : sql`select 1 from pg_tables where schemaname = current_schema() and tablename = 'settings'`;
  if ((await query.execute(db)).rows.length === 0) return 0;
  const version = Number(await readSetting(db, "schema"));
  if (!(version > 0)) throw new Error("it holds another program's tables");
  return version;
}

export function newerData(version: number): SetupError {
  return new SetupError(
    `This data was written by a newer Belfry (schema ${version}; this one knows ${SCHEMA_VERSION}). It was left untouched. Upgrade Belfry.`,
  );
}

/** Returns the schema's version, unless it is one that we do not know. */
export async function refuseNewerSchema(reader: Reader): Promise<number> {
  const version = await schemaVersion(reader);
  if (version > SCHEMA_VERSION) throw newerData(version);
  return version;
}

/** Brings the schema up to `version`, wholly or not at all. Instances take turns, so one does it. */
export async function migrate(tx: Tx, version = SCHEMA_VERSION): Promise<void> {
  await takeLock(tx, "setup");
  const pending = MIGRATIONS.slice(await refuseNewerSchema(tx), version);
  for (const statement of pending.flatMap((migration) => migration(COLUMN_TYPES[tx.engine]))) {
    await sql.raw(statement).execute(tx.db);
  }
  if (pending.length > 0) await writeSetting(tx, "schema", String(version));
}

/** A version's tables, each after those that it refers to. */
export function tablesOf(version: number): string[] {
  return MIGRATIONS.slice(0, version)
    .flatMap((migration) => migration(COLUMN_TYPES.sqlite))
    .flatMap((statement) => /^create table (\w+)/.exec(statement)?.[1] ?? []);
}
