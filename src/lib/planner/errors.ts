import type { z } from "zod";
import { MalformedError } from "../bitcoin/bytes.ts";
import { reasonOf, SetupError } from "../errors.ts";
import { decodeText, oneLine } from "../text.ts";

/** Thrown for an invalid plan or file. Its message names the cause. */
export class VaultError extends SetupError {}

/** Runs `read`, and names the input in the error if it is malformed. */
export function reading<T>(what: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof MalformedError)) throw error;
    throw new VaultError(`Cannot use ${what}: ${error.message}.`);
  }
}

export function parseJson(what: string, given: Uint8Array | string): unknown {
  try {
    return JSON.parse(decodeText(Buffer.from(given)));
  } catch (error) {
    throw new VaultError(`Cannot use ${what}: it is not JSON (${oneLine(reasonOf(error))}).`);
  }
}

export function parseShape<T>(
  what: string,
  schema: z.ZodType<T>,
  given: unknown,
  within: PropertyKey[] = [],
): T {
  const { data, error } = schema.safeParse(given);
  if (!error) return data;
  const { path = [], message = "" } = error.issues[0] ?? {};
  const steps = [...within, ...path];
  const place = steps.length > 0 ? ` at ${oneLine(steps.join("."))}` : "";
  throw new VaultError(`Cannot use ${what}${place}: ${oneLine(message, 200)}.`);
}
