// The shapes that all of BitGo's routes share.
import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { numeral, text } from "../../core/http/fields.ts";
import type { Millis } from "../../lib/clock.ts";
import { invalid } from "./errors.ts";

export const coinParams = z.object({ coin: z.string() });
export const walletParams = coinParams.extend({ walletId: z.string() });

/** A PSBT has the parent transaction of each input, and comes in hex. */
export const PSBT_BODY = { bodyLimit: 16 * 2 ** 20 };

export const dateOf = (time: Millis): string => new Date(time).toISOString();

/**
 * A freeze lasts until an admin's request to end it has gone through. Clients tell that one holds
 * by an `expires` in the future.
 */
export const viewFreeze = (since: Millis): object => ({
  time: dateOf(since),
  expires: "9999-12-31T23:59:59.999Z",
});

export const dateField = z
  .string("must be a date")
  .transform((given): Millis => Date.parse(given))
  .refine(Number.isFinite, "must be a date, such as 2030-01-31T12:00:00Z");

/** BitGo's height for what is in no block. */
export const UNMINED = 999_999_999;

/** Programs send null for what they do not set. Only a label's null says something: it removes it. */
export async function dropNulls(request: FastifyRequest): Promise<void> {
  const { body } = request;
  if (typeof body !== "object" || body === null || Array.isArray(body)) return;
  const fields = Object.entries(body).filter(([name, value]) => value !== null || name === "label");
  request.body = Object.fromEntries(fields);
}

/** A field of a query that may be given once or several times. */
export function several<Item extends z.ZodType>(item: Item) {
  return z.preprocess((given) => [given].flat(), z.array(item)).optional();
}

export const queryFlag = z
  .enum(["true", "false"], "must be true or false")
  .transform((given) => given === "true")
  .optional();

export const batchQuery = z.object({
  limit: numeral(1, 500).default(25),
  prevId: text(200).optional().describe("The `nextBatchPrevId` of the batch before"),
});

/** The items after `prevId`, and the field that leads to the next batch if there is one. */
export function batchOf<Item>(
  items: Item[],
  { limit, prevId }: z.infer<typeof batchQuery>,
  idOf: (item: Item) => string,
): [Item[], { nextBatchPrevId?: string }] {
  const start = prevId === undefined ? 0 : items.findIndex((item) => idOf(item) === prevId) + 1;
  if (prevId !== undefined && start === 0) {
    throw invalid("prevId: it is not in this list, or no longer. Start from the first batch");
  }
  const batch = items.slice(start, start + limit);
  const last = start + limit < items.length ? batch.at(-1) : undefined;
  return [batch, last === undefined ? {} : { nextBatchPrevId: idOf(last) }];
}
