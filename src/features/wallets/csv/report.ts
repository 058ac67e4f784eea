import { z } from "zod";
import { understoodView } from "../preview.ts";

const use = z
  .enum(["address", "label", "network", "cold", "hot", "gapLimit", "ignore"])
  .describe("`hot` is `cold` the other way round: a yes in it means not cold");

/** What a column is taken for. */
export type Use = z.infer<typeof use>;

const corrections = z.string().transform((given, context) => {
  const chosen: Record<string, Use> = {};
  for (const pair of given.split(",").filter(Boolean)) {
    const [, column, name] = /^\s*((?:\d+\.)?[a-z]{1,3}):(\w+)\s*$/i.exec(pair) ?? [];
    const { data } = use.safeParse(name);
    if (column && data) chosen[column.toUpperCase()] = data;
    else context.addIssue(`write it as B:address,D:cold. The uses are ${use.options.join(", ")}`);
  }
  return chosen;
});

const flag = z.stringbool({ error: "must be true or false" });

export const importQuery = z.object({
  preview: flag.optional().describe("Changes nothing, and tells what an import would do"),
  columns: corrections.optional().describe("Corrects columns, as in `B:address,D:cold,E:ignore`"),
  unguard: flag
    .optional()
    .describe("Whether a row may turn `cold` off. Left out, only a column headed `cold` may"),
});

export type ImportOptions = z.infer<typeof importQuery>;

const sheet = z.string().optional().describe("In a workbook of several sheets");

const place = z.object({
  sheet,
  row: z.int(),
  column: z.string().optional().describe("Where several columns hold addresses"),
});

export type Place = z.infer<typeof place>;

const columnView = z.object({
  sheet,
  column: z.string().describe("`B`, or `2.B` on the second of several sheets"),
  heading: z.string().nullable(),
  use,
});

export type ColumnView = z.infer<typeof columnView>;

const ignoredView = columnView.omit({ use: true }).partial().extend({ message: z.string() });

export type Ignored = z.infer<typeof ignoredView>;

const warningView = place.partial().extend({ warning: z.string() });

export type Warning = z.infer<typeof warningView>;

const settings = z.object({
  label: z.string().nullable(),
  cold: z.boolean(),
  gapLimit: z.int().nullable(),
});

const walletChange = place.extend({
  id: z.string(),
  network: z.string().nullable().describe("Null for an EVM address"),
  action: z.enum(["add", "change", "keep"]),
  before: settings.nullable(),
  after: settings,
});

export type WalletChange = z.infer<typeof walletChange>;

export const reportView = z.object({
  added: z.int(),
  existing: z.int().describe("Watched already. They took the row's settings"),
  errors: z.array(place.extend({ error: z.string() })),
  ignored: z.array(ignoredView).optional().describe("Columns and sheets that were not read"),
  warnings: z.array(warningView).optional().describe("What was not taken as the file has it"),
  unguarded: z.array(walletChange).optional().describe("Wallets that are no longer cold"),
  understood: understoodView.optional().describe("For a wallet's own export"),
  preview: z.literal(true).optional().describe("Nothing was changed"),
  columns: z.array(columnView).optional().describe("In a preview"),
  wallets: z.array(walletChange).optional().describe("In a preview"),
});

export type ImportReport = z.infer<typeof reportView>;
