import { type SelectQueryBuilder, sql } from "kysely";
import { z } from "zod";
import { numeral } from "./fields.ts";

export interface Page {
  limit: number;
  /** Lists run from the newest, so a page holds the ids below this. */
  cursor: number;
}

export function pageQuery(defaultLimit: number, maxLimit: number) {
  return z.object({
    limit: numeral(1, maxLimit).default(defaultLimit).describe(`By default ${defaultLimit}`),
    cursor: numeral(0)
      .default(Number.MAX_SAFE_INTEGER)
      .describe("The `nextCursor` of the page before"),
  });
}

export const pageFields = { count: z.int(), nextCursor: z.int().nullable() };

/** Cuts more than `limit` rows down to a page. For a list that is not one query by id. */
export function pageOf<Row extends { id: number }>(
  rows: Row[],
  { limit }: Pick<Page, "limit">,
): [Row[], { count: number; nextCursor: number | null }] {
  const page = rows.slice(0, limit);
  const nextCursor = rows.length > limit ? (page.at(-1)?.id ?? null) : null;
  return [page, { count: page.length, nextCursor }];
}

/** One page of a query, the newest first. A join has to say which table's `id` is meant. */
export async function readPage<Tables, Table extends keyof Tables, Row extends { id: number }>(
  query: SelectQueryBuilder<Tables, Table, Row>,
  page: Page,
  idColumn = "id",
): Promise<ReturnType<typeof pageOf<Row>>> {
  const id = sql.ref(idColumn);
  const older = query.where(id, "<", page.cursor).orderBy(id, "desc");
  return pageOf((await older.limit(page.limit + 1).execute()) as Row[], page);
}
