// One round of work in the backup folder: write, verify, check the older files, and rotate.
import { createReadStream, existsSync, readdirSync, renameSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGunzip } from "node:zlib";
import { backUp } from "../../core/store/backup.ts";
import type { Location } from "../../core/store/open.ts";
import { tryRestore } from "../../core/store/restore.ts";
import type { Millis } from "../../lib/clock.ts";
import { codeOf, reasonOf } from "../../lib/errors.ts";
import { createFolder, publish } from "../../lib/files.ts";
import { type BackupFile, expired, nameOf, parseName } from "./retention.ts";

export interface Job {
  location: Location;
  backupFolder: string;
  set: string;
  keyId: string;
  at: Millis;
  /** The latest backup that was written to this folder, if any was. */
  previous: string | undefined;
  checkOlder: boolean;
}

export interface Outcome {
  name: string;
  /** Its size and time of change, which show later whether it is still the file that was verified. */
  stamp: string;
  isOnDataDisk: boolean;
  /** What was wrong with earlier backups. */
  trouble: string | undefined;
}

const ITEM_TABLES = ["watches", "wallets", "guard_keys", "gas_stations"];

export const stampOf = ({ size, mtimeMs }: { size: number; mtimeMs: number }): string =>
  `${size} ${mtimeMs}`;

const draftPrefix = ({ set }: Job): string => `.belfry-draft-${set}-`;

/** Also removes those that a crash left behind. */
export function removeDrafts(job: Job): void {
  for (const name of readdirSync(job.backupFolder))
    if (name.startsWith(draftPrefix(job))) rmSync(join(job.backupFolder, name), { force: true });
}

export async function backUpInto(job: Job): Promise<Outcome> {
  const { location, backupFolder, set, at, previous } = job;
  const pathOf = (name: string): string => join(backupFolder, name);
  // Making it again would put the backups under the mount point of a disk that is not there.
  if (previous && !existsSync(backupFolder)) throw new Error(`The folder ${backupFolder} is gone`);
  createFolder(backupFolder);
  if (!statSync(backupFolder).isDirectory()) throw new Error(`${backupFolder} is not a folder`);
  removeDrafts(job);
  const isPreviousGone = previous !== undefined && !existsSync(pathOf(previous));

  const draft = pathOf(`${draftPrefix(job)}${process.pid}`);
  let latest: BackupFile;
  try {
    await backUp(location, draft);
    const counts = await tryRestore(draft);
    const items = ITEM_TABLES.reduce((sum, table) => sum + (counts[table] ?? 0), 0);
    latest = { at, set, items, name: nameOf({ at, set, items }, job.keyId) };
    publish(draft, pathOf(latest.name));
  } catch (error) {
    throw new Error(reasonOf(error).replace(draft, backupFolder));
  } finally {
    rmSync(draft, { force: true });
  }

  const own = readdirSync(backupFolder, { withFileTypes: true })
    .flatMap((entry) => (entry.isFile() && parseName(entry.name)) || [])
    .filter((file) => file.set === set);
  const damaged: string[] = [];
  for (const { name } of job.checkOlder ? own : []) {
    if (name === latest.name || (await isWhole(pathOf(name)))) continue;
    renameSync(pathOf(name), pathOf(`${name}.damaged`));
    damaged.push(name);
  }
  const whole = own.filter(({ name }) => !damaged.includes(name));
  for (const { name } of expired(whole, latest)) rmSync(pathOf(name), { force: true });

  const stats = statSync(pathOf(latest.name));
  const troubles = [
    ...(isPreviousGone ? [`The earlier backup ${previous} has disappeared.`] : []),
    ...damaged.slice(0, 3).map((name) => `${name} was damaged, and now ends in .damaged.`),
  ];
  return {
    name: latest.name,
    stamp: stampOf(stats),
    isOnDataDisk: !location.database && statSync(location.folder).dev === stats.dev,
    trouble: troubles.join(" ") || undefined,
  };
}

/** It was restored once, so gzip's checksum is enough to show that it still would be. */
async function isWhole(path: string): Promise<boolean> {
  const nowhere = new Writable({ write: (_chunk, _encoding, done) => done() });
  try {
    await pipeline(createReadStream(path), createGunzip(), nowhere);
    return statSync(path).size > 0;
  } catch (error) {
    if (/^(Z_|EIO$)/.test(codeOf(error) ?? "")) return false;
    throw error;
  }
}
