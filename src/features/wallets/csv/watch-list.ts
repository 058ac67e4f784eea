import { isUtf8 } from "node:buffer";
import { CsvError, parse } from "csv-parse/sync";
import { Refusal } from "../../../core/http/refusal.ts";
import { decodeText } from "../../../lib/text.ts";

/** Matched against headers in small letters alone, the likeliest first. */
const NAMES = {
  address: [
    /^(wallet)?address$/,
    /^(address|addr|descriptor|xpub)|(address|descriptor|xpub|publickey)$/,
    /^wallet$/,
  ],
  label: [/^(wallet)?label$/, /(label|name)$/, /^(description|wallet)$/],
  network: [/^(network|chain)$/],
  cold: [/^(is)?cold/],
  gapLimit: [/^gap/],
};

export type Column = keyof typeof NAMES;

/** How a wallet begins, even a mistyped one. */
const LIKE_A_WALLET =
  /^(0x\w|(bc|tb|bcrt)1\w{8}|[a-z0-9]{26}|(sh|wsh|w?pkh|pk|tr|addr|raw)\(|\[\w{8}\/)/i;

/** Where a watch list's wallets are. */
export interface Layout {
  /** The index of the first row that may hold one. */
  start: number;
  columns: Partial<Record<Column, number>>;
  /** Undefined without a header. */
  width: number | undefined;
  /** How well it fits, for choosing among separators. */
  score: number;
}

function columnsNamed(cells: string[]): Layout["columns"] {
  const names = cells.map((cell) => cell.toLowerCase().replace(/[^a-z]/g, ""));
  const columns: Layout["columns"] = {};
  for (const [column, patterns] of Object.entries(NAMES)) {
    const index = patterns
      .map((pattern) =>
        names.findIndex((name, n) => pattern.test(name) && !Object.values(columns).includes(n)),
      )
      .find((n) => n >= 0);
    if (index !== undefined) columns[column as Column] = index;
  }
  return columns;
}

/** Judges the first rows of a list. Without a header, a label stands beside its address. */
function layoutOf(records: string[][]): Layout | undefined {
  const first = records.findIndex((cells) => cells.some((cell) => LIKE_A_WALLET.test(cell)));
  const sample = records[first] ?? [];
  const found = sample.findIndex((cell) => LIKE_A_WALLET.test(cell));
  const wallet = sample[found]?.slice(0, 10_000) ?? "";
  // A descriptor has commas of its own, and the wrong separator leaves a row in one piece.
  const whole =
    wallet.split("(").length === wallet.split(")").length &&
    !/[;\t|,]/.test(wallet.replace(/\(.*\)|<.*>/, ""));
  const fit = whole ? 10_000 : 0;

  // A title may say "Addresses" too, but it names fewer columns, or the wrong one.
  const headers = records.slice(0, first < 0 ? undefined : first).flatMap((cells, n): Layout[] => {
    const named = columnsNamed(cells);
    const address = named.address ?? (first < 0 ? undefined : found);
    const count = Object.keys(named).length;
    const titular =
      cells.filter(Boolean).length === 1 &&
      first >= 0 &&
      (named.address !== found || sample.filter(Boolean).length > 1);
    if (count === 0 || address === undefined || titular) return [];
    const others = Object.entries(named).filter(([, index]) => index !== address);
    return [
      {
        start: n + 1,
        columns: { ...Object.fromEntries(others), address },
        width: cells.length,
        score: fit + 100 * count + cells.length,
      },
    ];
  });
  const [header] = headers.reverse().sort((a, b) => b.score - a.score);
  if (header || first < 0) return header;
  const columns = { address: found, label: found === 1 ? 0 : found + 1 };
  return { start: first, columns, width: undefined, score: fit + sample.length };
}

const SEPARATORS = [",", ";", "\t", "|"];

/** Rows in which the header is looked for. */
const PREAMBLE = 50;

const MOST_ROWS = 20_000;

/** Checked before parsing, with room for a title, empty rows and labels of several lines. */
const MOST_LINES = { filled: 1.25 * MOST_ROWS, all: 3 * MOST_ROWS };

/** The longest wallet has 10,000 characters. */
const LONGEST_LINE = 32_000;

const tooManyRows = (): Refusal =>
  new Refusal(413, `body: it has more than ${MOST_ROWS} rows. Split it`);

/** Empty cells are absent. */
export type Row = Partial<Record<Column, string>> & {
  /** As a spreadsheet numbers it. */
  row: number;
  /** Why its cells cannot be trusted to be in their columns. */
  fault?: string;
};

/** A line break and then a wallet: a row that an open quote has swallowed. */
const SWALLOWED = /[\r\n].*[a-z0-9]{26}/i;

/** UTF-8 or UTF-16, with or without its mark, or else what Excel saves on Western Windows. */
function textOf(bytes: Buffer): string {
  if (/^(504b0304|d0cf11e0)/.test(bytes.toString("hex", 0, 4))) {
    throw new Refusal(400, "body: it is a workbook. Save it as CSV");
  }
  const start = bytes.subarray(0, 200);
  const marked = /^(fffe|feff)/.test(start.toString("hex", 0, 2));
  if (marked) return decodeText(bytes);
  const zeros = start.filter((byte) => byte === 0).length;
  if (zeros > start.length / 4)
    return new TextDecoder(start.indexOf(0) % 2 ? "utf-16le" : "utf-16be").decode(bytes);
  if (isUtf8(bytes)) return decodeText(bytes);
  // Without `stream`, Node.js 20 reads it as Latin-1, and so loses € and the curly quotes.
  return new TextDecoder("windows-1252").decode(bytes, { stream: true });
}

/** Leaves out the empty rows at the end, of which a spreadsheet may save a million. */
function withinLimits(text: string): string {
  let [all, filled, end] = [0, 0, 0];
  for (const { 0: line, index } of text.matchAll(/[^\r\n]*(?:\r\n?|\n|$)/g)) {
    all++;
    if (line.length > LONGEST_LINE)
      throw new Refusal(413, `body: line ${all} has more than ${LONGEST_LINE} characters`);
    if (!/[^\s,;|]/.test(line)) continue;
    if (++filled > MOST_LINES.filled || all > MOST_LINES.all) throw tooManyRows();
    end = index + line.length;
  }
  return text.slice(0, end);
}

function recordsOf(text: string, delimiter: string, to = -1): string[][] {
  const options = {
    delimiter,
    to,
    relax_column_count: true,
    relax_quotes: true,
    record_delimiter: ["\r\n", "\n", "\r"],
  };
  // Spreadsheets guard text with a quote or ="…", and people paste spaces that cannot be seen.
  const tidy = (cell: string): string =>
    /^\w*$/.test(cell)
      ? cell
      : cell
          .replace(/[\0\u200b\ufeff]/g, "")
          .trim()
          .replace(/^="(.*)"$/s, "$1")
          .replace(/^'(?=0x|[=+@-])/i, "")
          .replace(/^"([^"]*)"$/, "$1");
  return parse(text, options).map((cells) => cells.map(tidy));
}

function preambleOf(whole: string, delimiter: string): string[][] {
  const text = whole.slice(0, 4 * LONGEST_LINE);
  try {
    return recordsOf(text, delimiter, PREAMBLE);
  } catch {
    // A quote that is never closed is reported by row, once the separator is known.
    return text
      .split(/\r\n?|\n/, PREAMBLE)
      .map((line) => line.split(delimiter).map((cell) => cell.replaceAll('"', "").trim()));
  }
}

function faultOf(
  cells: string[],
  { width, columns }: Layout,
  delimiter: string,
): string | undefined {
  if (cells.some((cell, n) => n !== columns.address && SWALLOWED.test(cell))) {
    return "it opens a quote that runs on into the next rows, so those were left out too";
  }
  const spilt = cells.slice(width ?? cells.length).some((cell) => cell !== "");
  return spilt
    ? `it has more cells than the header. Put quotes around one that holds "${delimiter}"`
    : undefined;
}

/** The rows of a watch list, however a spreadsheet saved it. */
export function readWatchList(bytes: Uint8Array): Row[] {
  const rows = rowsIn(withinLimits(textOf(Buffer.from(bytes))));
  if (rows.length > MOST_ROWS) throw tooManyRows();
  return rows;
}

export const READ_WATCH_LIST = { url: import.meta.url, work: readWatchList };

function rowsIn(whole: string): Row[] {
  const [hint = "", named] = /^"?sep=(.)"?[^\r\n]*(?:\r\n?|\n)/i.exec(whole) ?? [];
  const text = whole.slice(hint.length);
  const layouts = (named ? [named] : SEPARATORS).flatMap((delimiter) => {
    const found = layoutOf(preambleOf(text, delimiter));
    return found ? { ...found, delimiter } : [];
  });
  const [layout] = layouts.sort((a, b) => b.score - a.score);
  if (!layout) throw new Refusal(400, 'body: it has no column named "address", and no address');
  const { delimiter, start, columns, width } = layout;
  try {
    const records = recordsOf(text, delimiter);
    const header = width === undefined ? undefined : String(records[start - 1]);
    return records.flatMap((cells, n): Row[] => {
      if (n < start || cells.every((cell) => cell === "") || String(cells) === header) return [];
      const filled = Object.entries(columns).flatMap(([column, index]) =>
        cells[index] ? [[column, cells[index]]] : [],
      );
      const fault = faultOf(cells, layout, delimiter);
      return [{ row: n + 1, ...Object.fromEntries(filled), ...(fault && { fault }) }];
    });
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    // The library's own words would repeat the cell.
    throw new Refusal(
      400,
      `body: row ${Number(error.records) + 1} opens a quote that is never closed. Nothing was imported`,
    );
  }
}
