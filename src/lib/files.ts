import {
  accessSync,
  closeSync,
  constants,
  existsSync,
  fsyncSync,
  mkdirSync,
  openSync,
  renameSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { dirname } from "node:path";
import { reasonOf, SetupError } from "./errors.ts";

/** Creates the data folder if need be, and makes sure that it can be written. */
export function prepareFolder(folder: string): void {
  try {
    createFolder(folder);
    if (!statSync(folder).isDirectory()) throw new Error("it is a file");
    accessSync(folder, constants.W_OK);
  } catch (error) {
    throw new SetupError(
      `Cannot write to the folder ${folder} (${reasonOf(error)}). Choose another --db-folder.`,
    );
  }
}

// Node's own recursive mkdir never returns on file systems that answer ENOENT, such as /proc.
export function createFolder(folder: string): void {
  if (existsSync(folder)) return;
  createFolder(dirname(folder));
  mkdirSync(folder, { mode: 0o700 });
}

/** Writes a private file so that a crash leaves all of it or none. */
export function writeDurably(path: string, content: string): void {
  writeFileSync(`${path}.new`, content, { mode: 0o600 });
  publish(`${path}.new`, path);
}

/** Gives a finished file its real name, with both on disk. */
export function publish(draft: string, path: string): void {
  sync(draft, "r+");
  renameSync(draft, path);
  if (process.platform !== "win32") sync(dirname(path), "r");
}

function sync(path: string, flags: string): void {
  const file = openSync(path, flags);
  try {
    fsyncSync(file);
  } finally {
    closeSync(file);
  }
}
