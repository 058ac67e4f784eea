import { createReadStream } from "node:fs";
import { pipeline } from "node:stream";
import { isDeepStrictEqual } from "node:util";
import { createGunzip } from "node:zlib";
import { type Kysely, sql } from "kysely";
import { z } from "zod";
import { codeOf, reasonOf, SetupError } from "../../lib/errors.ts";
import { BACKUP_FORMAT, BACKUP_STATE, type Counts } from "./backup.ts";
import { migrate, newerData, refuseNewerSchema, SCHEMA_VERSION, tablesOf } from "./migrate.ts";
import { describeLocation, type Location, maintain } from "./open.ts";
import { inScratchSqlite } from "./sqlite.ts";
import { type Tx, takeLock } from "./store.ts";

const headSchema = z.object({ format: z.literal(BACKUP_FORMAT), schema: z.int().positive() });
const lineSchema = z.union([
  z.object({
    table: z.string(),
    columns: z.array(z.string()),
    rows: z.array(z.array(z.unknown())),
  }),
  z.object({ counts: z.record(z.string(), z.int()) }),
]);

type AnyTables = Kysely<Record<string, Record<string, unknown>>>;

/** Loads a backup of any earlier schema into an empty database, wholly or not at all. */
export function restore(location: Location, path: string): Promise<Counts> {
  return restoreBy(path, (load) =>
    maintain(location, async (tx) => {
      await takeLock(tx, "setup");
      if ((await refuseNewerSchema(tx)) === 0) return load(tx);
      throw new SetupError(
        `There is Belfry data in ${describeLocation(location)} already. Restore into a new folder or an empty database.`,
      );
    }),
  );
}

/** Restores a backup into a database that is then thrown away. It fails as `restore` would. */
export function tryRestore(path: string): Promise<Counts> {
  return restoreBy(path, inScratchSqlite);
}

async function restoreBy(
  path: string,
  inEmptyDatabase: (load: (tx: Tx) => Promise<Counts>) => Promise<Counts>,
): Promise<Counts> {
  const lines = readLines(path);
  try {
    const head = headSchema.safeParse((await lines.next()).value).data;
    if (!head) throw badFile(path, "it is not a Belfry backup");
    if (head.schema > SCHEMA_VERSION) throw newerData(head.schema);
    return await inEmptyDatabase(async (tx) => {
      await migrate(tx, head.schema);
      await tx.db.deleteFrom("settings").execute();
      const counts = await load(tx, lines, tablesOf(head.schema), path);
      await migrate(tx);
      // The restored tower starts a set of its own, so it never deletes a backup that is newer than this.
      await tx.db.deleteFrom("settings").where("name", "=", BACKUP_STATE).execute();
      return counts;
    });
  } finally {
    await lines.return(undefined);
  }
}

async function load(
  tx: Tx,
  lines: AsyncIterable<unknown>,
  tables: string[],
  path: string,
): Promise<Counts> {
  const counts: Counts = Object.fromEntries(tables.map((table) => [table, 0]));
  const numbered = new Set<string>();
  let promised: Counts | undefined;
  for await (const given of lines) {
    const line = lineSchema.safeParse(given).data;
    if (!line || ("table" in line && !tables.includes(line.table)))
      throw badFile(path, "it is damaged");
    if ("counts" in line) {
      promised = line.counts;
      continue;
    }
    const { table, columns } = line;
    const rows = line.rows.map((row) =>
      Object.fromEntries(columns.map((name, n) => [name, cell(row[n])])),
    );
    await (tx.db as unknown as AnyTables).insertInto(table).values(rows).execute();
    counts[table] = (counts[table] ?? 0) + rows.length;
    if (columns.includes("id")) numbered.add(table);
  }
  if (!isDeepStrictEqual(counts, promised)) throw badFile(path, "it is incomplete");
  // SQLite's counters follow the ids that are inserted. PostgreSQL's have to be told.
  for (const table of tx.engine === "postgres" ? numbered : []) {
    const counter = sql`pg_get_serial_sequence(${table}, 'id')`;
    await sql`select setval(${counter}, max(id)) from ${sql.table(table)}`.execute(tx.db);
  }
  return counts;
}

function cell(value: unknown): unknown {
  const isBlob = typeof value === "object" && value !== null && "base64" in value;
  return isBlob ? Buffer.from(String(value.base64), "base64") : value;
}

async function* readLines(path: string): AsyncGenerator<unknown> {
  // A failure of either stream reaches the loop below, so the callback has nothing to do.
  const text = pipeline(createReadStream(path), createGunzip(), () => {}).setEncoding("utf8");
  let pending = "";
  try {
    for await (const chunk of text as AsyncIterable<string>) {
      const [first = "", ...others] = chunk.split("\n");
      pending += first;
      for (const next of others) {
        yield JSON.parse(pending);
        pending = next;
      }
    }
  } catch (error) {
    if (codeOf(error) === "Z_BUF_ERROR") throw badFile(path, "it is cut short");
    const unreadable = error instanceof SyntaxError || codeOf(error) === "Z_DATA_ERROR";
    throw badFile(path, unreadable ? "it is damaged, or not a Belfry backup" : reasonOf(error));
  }
}

function badFile(path: string, reason: string): SetupError {
  return new SetupError(`Cannot restore ${path}: ${reason}. Nothing was loaded.`);
}
