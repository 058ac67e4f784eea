import { createWriteStream, existsSync, rmSync } from "node:fs";
import { open } from "node:fs/promises";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { reasonOf, SetupError } from "../../lib/errors.ts";
import { publish } from "../../lib/files.ts";
import { refuseNewerSchema, tablesOf } from "./migrate.ts";
import { describeLocation, type Location, openSnapshot } from "./open.ts";
import { asBuffer, type Snapshot } from "./store.ts";

export const BACKUP_FORMAT = "belfry-backup";

/** The setting in which a tower keeps track of its automatic backups. */
export const BACKUP_STATE = "backups";

/** Rows in each table. */
export type Counts = Record<string, number>;

/** Writes a consistent copy of a database, which may be in use. The file appears whole or not at all. */
export async function backUp(location: Location, path: string): Promise<Counts> {
  const draft = `${path}.${process.pid}.partial`;
  let snapshot: Snapshot | undefined;
  try {
    await refuseToClobber(path);
    snapshot = await openSnapshot(location);
    const schema = await refuseNewerSchema(snapshot);
    if (schema === 0)
      throw new SetupError(`There is no Belfry data in ${describeLocation(location)}.`);
    const counts: Counts = {};
    // Most of it is hashes, on which more effort would be wasted.
    const zip = createGzip({ level: 1 });
    await pipeline(lines(snapshot, schema, counts), zip, createWriteStream(draft, { mode: 0o600 }));
    publish(draft, path);
    return counts;
  } catch (error) {
    if (existsSync(draft)) rmSync(draft);
    throw error instanceof SetupError
      ? error
      : new SetupError(`Cannot back up to ${path} (${reasonOf(error)}).`);
  } finally {
    await snapshot?.close();
  }
}

/** An earlier backup may be replaced. A slip of the hand must not replace the database or its key. */
async function refuseToClobber(path: string): Promise<void> {
  if (!existsSync(path)) return;
  const file = await open(path);
  const { buffer, bytesRead } = await file.read(Buffer.alloc(2)).finally(() => file.close());
  if (bytesRead === 0 || buffer.toString("hex") === "1f8b") return;
  throw new SetupError(`${path} exists and is not a backup. Choose another name.`);
}

async function* lines(snapshot: Snapshot, schema: number, counts: Counts): AsyncGenerator<string> {
  const line = (value: object): string => `${JSON.stringify(value)}\n`;
  const cell = (value: unknown): unknown =>
    value instanceof Uint8Array ? { base64: asBuffer(value).toString("base64") } : value;
  yield line({ format: BACKUP_FORMAT, schema });
  for (const table of tablesOf(schema)) {
    counts[table] = 0;
    for await (const batch of snapshot.rows(table)) {
      counts[table] += batch.length;
      const rows = batch.map((row) => Object.values(row).map(cell));
      yield line({ table, columns: Object.keys(batch[0] ?? {}), rows });
    }
  }
  yield line({ counts });
}
