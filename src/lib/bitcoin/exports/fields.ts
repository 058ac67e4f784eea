import { z } from "zod";
import { MalformedError } from "../bytes.ts";

export type Json = Record<string, unknown>;

export const isObject = (value: unknown): value is Json =>
  typeof value === "object" && value !== null && !Array.isArray(value);

export const descriptorField = z.string().max(20_000);

/** The index of an address. */
export const index = z
  .int()
  .min(0)
  .max(2 ** 31 - 1);

/** A file's fields. The error names the one at fault, and not its value. */
export function fieldsOf<T>(format: string, schema: z.ZodType<T>, json: unknown): T {
  const { data, error } = schema.safeParse(json);
  if (!error) return data;
  const field = error.issues[0]?.path.join(".").slice(0, 40);
  throw new MalformedError(`it looks like ${format}, but its "${field}" is missing or wrong`);
}
