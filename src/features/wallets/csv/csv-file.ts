// Reads a CSV file in any of the encodings and with any of the separators that spreadsheets save.
import { isUtf8 } from "node:buffer";
import { CsvError, parse } from "csv-parse/sync";
import { Refusal } from "../../../core/http/refusal.ts";
import { decodeText } from "../../../lib/text.ts";
import { headerOf, PREAMBLE } from "./layout.ts";
import { LINE, MOST_ROWS, type Sheet, tidy, tooManyRows } from "./sheet.ts";

const SEPARATORS = [",", ";", "\t", "|"];

/** Checked before parsing, with room for a title, empty rows and labels of several lines. */
const MOST_LINES = { filled: 1.25 * MOST_ROWS, all: 3 * MOST_ROWS };

/** The longest wallet has 10,000 characters. */
const LONGEST_LINE = 32_000;

/** UTF-8 or UTF-16, with or without its mark, or else what Excel saves on Western Windows. */
export function textOf(bytes: Buffer): string {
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
  for (const { 0: line, index } of text.matchAll(LINE)) {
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

/** The separator is the one under which the first rows look most like a watch list. */
export function readCsv(bytes: Buffer): Sheet {
  // A list that was copied from a chat may come in a Markdown fence.
  const whole = withinLimits(textOf(bytes)).replace(/^```\w*$/gm, "");
  const [hint = "", named] = /^"?sep=(.)"?[^\r\n]*(?:\r\n?|\n)/i.exec(whole) ?? [];
  const text = whole.slice(hint.length);
  const fits = (named ? [named] : SEPARATORS).flatMap((delimiter) => {
    const header = headerOf(preambleOf(text, delimiter));
    return header ? { score: header.score, delimiter } : [];
  });
  const delimiter = fits.sort((a, b) => b.score - a.score)[0]?.delimiter;
  if (!delimiter) return { records: [] };
  try {
    return { delimiter, records: recordsOf(text, delimiter) };
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    // The library's own words would repeat the cell.
    throw new Refusal(
      400,
      `body: row ${Number(error.records) + 1} opens a quote that is never closed. Nothing was imported`,
    );
  }
}
