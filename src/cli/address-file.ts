import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";

const pathIn = (folder: string): string => join(folder, "belfry.url");

/** The URL at which a program on this machine reaches a tower that listens on `host`. */
export function localUrl(host: string | undefined, port: number): string {
  if (!host || host === "0.0.0.0" || host === "::") return `http://127.0.0.1:${port}`;
  return `http://${host.includes(":") ? `[${host}]` : host}:${port}`;
}

/** Saves the URL for `belfry status`, since the port may have been chosen at random. */
export function saveTowerUrl(folder: string, url: string): void {
  try {
    writeFileSync(pathIn(folder), `${url}\n`);
  } catch {
    // A tower on PostgreSQL may have no folder. `belfry status` then asks for --port.
  }
}

export function findAddress(folder: string): string | undefined {
  return existsSync(pathIn(folder)) ? readFileSync(pathIn(folder), "utf8").trim() : undefined;
}
