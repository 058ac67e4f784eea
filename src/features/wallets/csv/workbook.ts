// Reads an .xlsx workbook. The library trusts its input, so it gets only what has been measured here.
import { strFromU8, strToU8, unzipSync, zipSync } from "fflate";
import readXlsxFile from "read-excel-file/universal";
import { Refusal } from "../../../core/http/refusal.ts";
import { type Sheet, tidy } from "./sheet.ts";

const MOST_UNZIPPED = 32 * 2 ** 20;
const MOST_SHEETS = 50;

/** The library fills in every cell up to the farthest, so one stray cell can cost gigabytes. */
const MOST_CELLS = 5_000_000;

const OTHER_FORMATS: [RegExp, string][] = [
  [/^content\.xml$/, "an OpenDocument (.ods) workbook"],
  [/\.iwa$|^Index\.zip$/, "a Numbers workbook"],
  [/^xl\/workbook\.bin$/, "a binary (.xlsb) workbook"],
];

const unreadable = (what: string): Refusal =>
  new Refusal(400, `body: it is ${what}, which Belfry cannot read. Save it as CSV or .xlsx`);

const tooLarge = (what: string): Refusal =>
  new Refusal(413, `body: the workbook ${what}. Save the sheet with the wallets as CSV`);

/** The XML files by their paths. None is inflated beyond the size that the archive states for it. */
function unzip(bytes: Uint8Array): Map<string, string> {
  let [packed, unpacked] = [0, 0];
  const files = unzipSync(bytes, {
    filter({ name, size, originalSize }) {
      const [, format] = OTHER_FORMATS.find(([path]) => path.test(name)) ?? [];
      if (format) throw unreadable(format);
      if (!/^xl\/.*\.(xml|rels)$/.test(name)) return false;
      packed += size;
      unpacked += originalSize;
      // Entries that overlap add up to more than the archive.
      if (unpacked <= MOST_UNZIPPED && packed <= bytes.length) return true;
      throw tooLarge(`is over ${MOST_UNZIPPED / 2 ** 20} MB when unzipped`);
    },
  });
  if (!files["xl/workbook.xml"]) throw unreadable("a zip archive with no Excel workbook in it");
  return new Map(Object.entries(files).map(([path, file]) => [path, strFromU8(file)]));
}

/** How many cells the library would make of a file, counting an empty row as one. */
function extentOf(xml: string): number {
  let [lastRow, rows, columns] = [0, 0, 0];
  for (const [tag] of xml.matchAll(/<(?:[^\s<:]+:)?(?:row|c)\s[^<]*/g)) {
    for (const [, , place = ""] of tag.matchAll(/[\s:"']r\s*=\s*(["'])([^"']*)/g)) {
      const [, letters = "", row = "Infinity"] = /^([A-Z]*)(\d+)$/.exec(place) ?? [];
      lastRow = Math.max(lastRow, Number(row));
      if (!letters || tag.trimEnd().endsWith("/>")) continue;
      const column = [...letters].reduce((sum, one) => 26 * sum + one.charCodeAt(0) - 64, 0);
      [rows, columns] = [Math.max(rows, Number(row)), Math.max(columns, column)];
    }
  }
  return lastRow + rows * columns;
}

/** What a person sees in the workbook, and its cells do not hold. */
function warningsOf(files: string[]): string[] {
  const has = (pattern: RegExp): boolean => files.some((xml) => pattern.test(xml));
  return [
    has(/<mergeCell ref="[A-Z]+(\d+):[A-Z]+(?!\1")\d/) &&
      "Some cells are merged over several rows. Each counts for its first row only",
    has(/<c (?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*<\/f>(<v ?\/>|<v><\/v>)?<\/c>/) &&
      "Some formulas were saved without a result, and count as empty. Open the workbook and save it again",
  ].filter((warning) => warning !== false);
}

async function sheetsOf(files: Map<string, string>): Promise<Sheet[]> {
  const count = files.get("xl/workbook.xml")?.match(/[<:]sheet\s/g)?.length ?? 0;
  if (count > MOST_SHEETS) throw tooLarge(`has more than ${MOST_SHEETS} sheets`);
  if ([...files.values()].reduce((sum, xml) => sum + extentOf(xml), 0) > MOST_CELLS) {
    throw tooLarge(`spans more than ${MOST_CELLS} cells`);
  }
  // The library reads #REF! and #N/A as empty, which would drop an address or a cold flag unsaid.
  const checked = [...files].map(([path, xml]) => [
    path,
    strToU8(xml.replace(/ t="e"(?=[^<>]{0,200}>)/g, ' t="str"')),
  ]);
  const sheets = await readXlsxFile(zipSync(Object.fromEntries(checked), { level: 0 }));
  let size = 0;
  function textOf(cell: unknown): string {
    const text = cell instanceof Date ? (cell.toJSON() ?? "") : String(cell ?? "");
    // A workbook stores a text once, however many cells show it.
    size += text.length;
    if (size > MOST_UNZIPPED) throw tooLarge("holds too much text");
    return tidy(text);
  }
  return sheets.map(({ sheet, data }) => ({
    name: sheet,
    records: data.map((cells) => cells.map(textOf)),
  }));
}

/** Every sheet, the hidden ones too. */
export async function readWorkbook(
  bytes: Buffer,
): Promise<{ sheets: Sheet[]; warnings: string[] }> {
  if (bytes.toString("latin1", 0, 2) !== "PK") {
    throw unreadable("an old Excel (.xls) workbook, or one with a password");
  }
  try {
    const files = unzip(bytes);
    return { sheets: await sheetsOf(files), warnings: warningsOf([...files.values()]) };
  } catch (error) {
    // The libraries' own words could repeat a cell.
    throw error instanceof Refusal ? error : unreadable("a damaged workbook");
  }
}
