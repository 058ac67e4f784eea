// The shapes that all of Pert's routes share.
import { z } from "zod";
import { labelField, numeral, text } from "../../core/http/fields.ts";
import type { Millis } from "../../lib/clock.ts";

export const dateOf = (time: Millis): string => new Date(time).toISOString();

export const idField = text(100).toLowerCase();

/** Generated clients send a field that is not set as null or as an empty string. */
export function optional<Field extends z.ZodType>(field: Field) {
  const unset = (given: unknown): unknown => (given === "" || given === null ? undefined : given);
  return z.preprocess(unset, field.optional()).optional();
}

export const nameField = text(100).refine(
  (given) => labelField.safeParse(given).success,
  "looks like a private key",
);

export const queryFlag = optional(z.stringbool({ error: "must be true or false" }));

/** A larger `limit` is cut down, and 0 stands for the default. */
export function offsetQuery(defaultLimit: number, maxLimit: number) {
  return z.object({
    limit: numeral(0)
      .default(0)
      .transform((given) => Math.min(given || defaultLimit, maxLimit))
      .describe(`By default ${defaultLimit}, and at most ${maxLimit}`),
    offset: numeral(0).default(0),
  });
}

/** Pert names no default for these lists, so a caller who gives no limit gets all. */
export const listQuery = offsetQuery(10_000, 10_000);

export function pageOf<Item>(
  items: Item[],
  { limit, offset }: { limit: number; offset: number },
): [Item[], { offset: number; total: number }] {
  return [items.slice(offset, offset + limit), { offset, total: items.length }];
}

/** For comparing addresses. Only base58 is sensitive to case. */
export const plainAddress = (address: string): string =>
  /^(0x|(bc|tb|bcrt)1)/i.test(address) ? address.toLowerCase() : address;
