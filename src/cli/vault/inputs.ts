import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { isHash } from "../../lib/bitcoin/bytes.ts";
import { codeOf, reasonOf, SetupError } from "../../lib/errors.ts";
import {
  PROTOTYPE_WARNING,
  type Prototype,
  readStore,
  type Vault,
  VaultFolder,
} from "../../lib/planner/index.ts";
import { decodeText, oneLine } from "../../lib/text.ts";
import { warn } from "./terminal.ts";

export const folder = new VaultFolder(".");

export function readFile(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw new SetupError(`Cannot read ${path} (${reasonOf(error)}).`);
  }
}

/** A flag's value is read as a file if that exists, or if it looks like a file name. */
export function fileOrValue(given: string): Buffer {
  const isPath = existsSync(given) || /^[\w./~ -]*\.[a-z]{1,5}$/i.test(given);
  return isPath ? readFile(given) : Buffer.from(given);
}

export const textOf = (given: string): string => decodeText(fileOrValue(given));

/** Prints a result, or writes it to `path`. It overwrites a file only if that `isReplaceable`. */
export function output(
  path: string | undefined,
  content: string,
  isReplaceable = (_: string): boolean => false,
): void {
  if (path === undefined) {
    console.log(content.trimEnd());
    return;
  }
  try {
    const flag = existsSync(path) && isReplaceable(readFileSync(path, "utf8")) ? "w" : "wx";
    writeFileSync(path, `${content.trimEnd()}\n`, { flag });
  } catch (error) {
    const reason =
      codeOf(error) === "EEXIST" ? "it exists, and is not overwritten" : reasonOf(error);
    throw new SetupError(`Cannot write ${path} (${reason}).`);
  }
  console.error(`Wrote ${path}.`);
}

/** The store at `path`, or the current folder's. */
export async function openStore(path?: string): Promise<Vault | Prototype> {
  const store = await readStore(path === undefined ? folder.store() : readFile(path));
  if (!("terms" in store)) warn(PROTOTYPE_WARNING);
  return store;
}

export async function openVault(): Promise<Vault> {
  const store = await readStore(folder.store());
  if ("terms" in store) return store;
  throw new SetupError("A python-vaults store can only be read, with info, verify and graph.");
}

export function numberIn(
  flag: string,
  text: string | undefined,
  { whole = true } = {},
): number | undefined {
  if (text === undefined) return undefined;
  if ((whole ? /^\d{1,9}$/ : /^(?=\.?\d)\d{0,9}(\.\d+)?$/).test(text.trim())) return Number(text);
  throw new SetupError(`Bad ${flag}: it must be a ${whole ? "whole " : ""}number.`);
}

/** Sats, unless it says btc. A decimal point without a unit is refused: it may be a thousands mark. */
export function amountIn(flag: string, text: string): bigint {
  const [, sats] = /^\s*(\d{1,16}|\d{1,3}(?:[,_ ]\d{3}){1,5})\s*(?:sats?)?\s*$/i.exec(text) ?? [];
  if (sats) return BigInt(sats.replace(/\D/g, ""));
  const [, whole = "", fraction = ""] = /^\s*(\d{0,8})(?:\.(\d{1,8}))?\s*btc\s*$/i.exec(text) ?? [];
  if (whole || fraction) return BigInt(whole + fraction.padEnd(8, "0"));
  throw new SetupError(
    `Bad ${flag}: give whole sats, such as 2500000, or bitcoins, such as 0.025btc.`,
  );
}

/** Matches a full name or its last parts, so that `shard-1` finds `split-1/shard-1`. */
export function matchingName<Thing extends { name: string }>(
  things: Thing[],
  ending: string,
): Thing[] {
  return things.filter(({ name }) => `/${name}`.endsWith(`/${ending}`));
}

export function unknownName(name: string): SetupError {
  const what = isHash(name) ? `with the txid ${name}` : `named "${oneLine(name)}"`;
  return new SetupError(
    `This vault has nothing ${what} at hand. \`belfry vault info\` says what can be done, and --json lists every name.`,
  );
}

export const cleanName = (name: string): string => name.trim().toLowerCase();
