import { existsSync, writeFileSync } from "node:fs";
import { type RecoverySheet, readSheet } from "../../features/cosigner/recovery-sheet.ts";
import { MalformedError } from "../../lib/bitcoin/bytes.ts";
import { reasonOf, SetupError } from "../../lib/errors.ts";
import { addressProblem, type Hex } from "../../lib/evm/addresses.ts";
import { readFile } from "../vault/inputs.ts";

/** Runs `read`, and names `what` in the message of any input error that it throws. */
export async function using<T>(what: string, read: () => T | Promise<T>): Promise<T> {
  try {
    return await read();
  } catch (error) {
    if (!(error instanceof SetupError || error instanceof MalformedError)) throw error;
    throw new SetupError(`Cannot use ${what}: ${error.message}.`);
  }
}

export async function fromFile<T>(
  path: string,
  read: (bytes: Buffer) => T | Promise<T>,
): Promise<T> {
  // A key that was pasted in place of its file must not come back in an error.
  if (/^([xyztuv]prv\w{100,}|(0x)?[0-9a-f]{64})$/i.test(path))
    throw new SetupError("Give the path of a key's file, not the key.");
  const bytes = readFile(path);
  return using(path, () => read(bytes));
}

export const openSheet = (path: string): Promise<RecoverySheet> => fromFile(path, readSheet);

export function evmAddressIn(flag: string, given: string): Hex {
  const fault =
    addressProblem(given) ?? (BigInt(given) === 0n ? "must not be the zero address" : undefined);
  if (fault) throw new SetupError(`Bad ${flag}: it ${fault}.`);
  return given.toLowerCase() as Hex;
}

export function requireUnused(path: string): void {
  if (existsSync(path))
    throw new SetupError(`Cannot write ${path} (it exists, and is not overwritten).`);
}

/** Writes the bytes as they are, to a file that must not exist yet. */
export function writeNew(path: string, content: Buffer | string, mode = 0o666): void {
  requireUnused(path);
  try {
    writeFileSync(path, content, { flag: "wx", mode });
  } catch (error) {
    throw new SetupError(`Cannot write ${path} (${reasonOf(error)}).`);
  }
  console.error(`Wrote ${path}.`);
}
