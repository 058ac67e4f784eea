// Finds the data folder and the running tower. Every command loads this, so keep its imports light.
import { resolve } from "node:path";
import type { Command } from "commander";
import type { Location } from "../core/store/open.ts";
import { parseSecretKey } from "../core/store/secret.ts";
import { SetupError } from "../lib/errors.ts";
import { findAddress, localUrl } from "./address-file.ts";
import { Settings } from "./settings.ts";
import { parseDatabase, parseNonEmpty, wholeNumber } from "./values.ts";

export function readLocation(command: Command, env: NodeJS.ProcessEnv): Location {
  const settings = new Settings(command, env);
  return {
    folder: resolve(settings.value("db-folder", parseNonEmpty) ?? "db"),
    database: settings.value("database", parseDatabase),
  };
}

/** Where the database is, and the key that decrypts its secrets. */
export interface Data extends Location {
  secretKey?: Buffer | undefined;
}

export function readData(command: Command, env: NodeJS.ProcessEnv): Data {
  const key = env.BELFRY_SECRET_KEY;
  const secretKey = key ? parseSecretKey(key, "BELFRY_SECRET_KEY") : undefined;
  return { ...readLocation(command, env), secretKey };
}

export function readPort(command: Command, env: NodeJS.ProcessEnv): number {
  const settings = new Settings(command, env);
  const usual = settings.value("domain", String) ? 443 : 0;
  return settings.value("port", wholeNumber(65_535)) ?? usual;
}

/** The running tower to ask: the one given, the one at --port, or the one that uses the folder. */
export function readTowerUrl(
  command: Command,
  env: NodeJS.ProcessEnv,
  given?: string,
  folder = readLocation(command, env).folder,
): URL {
  const settings = new Settings(command, env);
  const port = readPort(command, env);
  const url =
    given ?? (port ? localUrl(settings.value("host", parseNonEmpty), port) : findAddress(folder));
  if (!url)
    throw new SetupError(`No tower has run on ${folder}. Give its URL, --port or --db-folder.`);
  if (/^https?:/.test(url) && URL.canParse(url)) return new URL(url);
  throw new SetupError("A tower's URL begins with http:// or https://.");
}
