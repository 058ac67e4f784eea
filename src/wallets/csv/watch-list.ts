import { isUtf8 } from "node:buffer";
import { CsvError, parse } from "csv-parse/sync";
import { decodeText } from "../../base/text.ts";
import { Refusal } from "../../http/errors.ts";

const SEPARATORS = [",", ";", "\t", "|"];

/** Rows in which the header is looked for. */
const PREAMBLE = 50;

/** Headers as `plain` leaves them, the likeliest first. */
const NAMES = {
  address: ["address", "walletaddress", "descriptor", "xpub", "addresses", "addr", "wallet"],
  label: ["label", "walletlabel", "name", "walletname", "description", "wallet"],
  network: ["network", "chain"],
  cold: ["cold"],
  gapLimit: ["gaplimit", "gap"],
};

type Column = keyof typeof NAMES;

/** Empty cells are absent. */
export type Row = Partial<Record<Column, string>> & {
  /** As a spreadsheet numbers it. */
  row: number;
  /** Why its cells cannot be trusted to be in their columns. */
  fault?: string;
};

const plain = (header: string): string => header.toLowerCase().replace(/[^a-z]/g, "");

const LIKE_A_WALLET = /^(0x[0-9a-f]{20}|[a-z0-9]{26}|\w{2,5}\(|\[\w{8}\/)/i;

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
    cell
      .replace(/[\0\u200b\ufeff]/g, "")
      .trim()
      .replace(/^="(.*)"$/s, "$1")
      .replace(/^'(?=0x|[=+@-])/i, "")
      .replace(/^"([^"]*)"$/, "$1");
  return parse(text, options).map((cells) => cells.map(tidy));
}

interface Layout {
  delimiter: string;
  /** The index of the first row that may hold a wallet. */
  start: number;
  columns: Partial<Record<Column, number>>;
  /** Undefined without a header. */
  width: number | undefined;
  score: number;
}

function layoutOf(text: string, delimiter: string): Layout | undefined {
  let records: string[][];
  try {
    records = recordsOf(text, delimiter, PREAMBLE);
  } catch {
    // A quote that is never closed is reported by row, once the separator is known.
    records = text
      .split(/\r\n?|\n/, PREAMBLE)
      .map((line) => line.split(delimiter).map((cell) => cell.replaceAll('"', "").trim()));
  }
  const firstWallet = records.findIndex((cells) => cells.some((cell) => LIKE_A_WALLET.test(cell)));
  // The last one before the wallets, as a title may be "Addresses" too.
  const header = records
    .slice(0, firstWallet < 0 ? undefined : firstWallet)
    .findLastIndex((cells) => cells.some((cell) => NAMES.address.includes(plain(cell))));
  const names = records[header]?.map(plain);
  if (names) {
    const columns: Layout["columns"] = {};
    for (const [column, aliases] of Object.entries(NAMES)) {
      const index = aliases
        .map((alias) => names.indexOf(alias))
        .find((n) => n >= 0 && !Object.values(columns).includes(n));
      if (index !== undefined) columns[column as Column] = index;
    }
    return {
      delimiter,
      start: header + 1,
      columns,
      width: names.length,
      score: 1000 * Object.keys(columns).length + names.length,
    };
  }
  const cells = records[firstWallet];
  if (!cells) return undefined;
  const address = cells.findIndex((cell) => LIKE_A_WALLET.test(cell));
  // A lone descriptor has commas of its own.
  const whole =
    (cells[address] ?? "").split("(").length === (cells[address] ?? "").split(")").length;
  const clean = !SEPARATORS.slice(1).some(
    (other) => other !== delimiter && cells[address]?.includes(other),
  );
  const score = whole ? (clean ? 100 : 0) + cells.length : 0;
  return {
    delimiter,
    start: firstWallet,
    columns: { address, label: address === 1 ? 0 : address + 1 },
    width: undefined,
    score,
  };
}

/** The rows of a watch list, however a spreadsheet saved it. Without a header, a label follows its address. */
export function readWatchList(bytes: Buffer): Row[] {
  const whole = textOf(bytes);
  const [hint = "", named] = /^"?sep=(.)"?[^\r\n]*(?:\r\n?|\n)/i.exec(whole) ?? [];
  const text = whole.slice(hint.length);
  const layouts = (named ? [named] : SEPARATORS).flatMap(
    (delimiter) => layoutOf(text, delimiter) ?? [],
  );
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
      const spilt = cells.slice(width ?? cells.length).some((cell) => cell !== "");
      const fault = spilt && {
        fault: `it has more cells than the header. Put quotes around one that holds "${delimiter}"`,
      };
      return [{ row: n + 1, ...Object.fromEntries(filled), ...fault }];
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
