import { Refusal } from "../../../core/http/refusal.ts";

/** The cells of a CSV file, or of one sheet of a workbook. */
export interface Sheet {
  /** Only in a workbook. */
  name?: string;
  /** Only in a CSV file, where a stray quote or separator can push cells out of their columns. */
  delimiter?: string;
  records: string[][];
}

export const MOST_ROWS = 20_000;

/** Matches each line of a text with its ending, whichever system saved it. */
export const LINE = /[^\r\n]*(?:\r\n?|\n|$)/g;

export const tooManyRows = (): Refusal =>
  new Refusal(413, `body: it has more than ${MOST_ROWS} rows. Split it`);

/** Spreadsheets guard text with a quote or ="…", and people paste spaces that cannot be seen. */
export function tidy(cell: string): string {
  if (/^\w*$/.test(cell)) return cell;
  return cell
    .replace(/[\0\u200b\u200e\u200f\u2060\ufeff]/g, "")
    .trim()
    .replace(/^="(.*)"$/s, "$1")
    .replace(/^'(?=0x|[=+@-])/i, "")
    .replace(/^"([^"]*)"$/, "$1");
}

/** A column's index as a spreadsheet names it: A, B, … Z, AA. */
export function lettersOf(index: number): string {
  const before = index < 26 ? "" : lettersOf(Math.floor(index / 26) - 1);
  return before + String.fromCharCode(65 + (index % 26));
}
