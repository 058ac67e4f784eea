// Turns a file into the wallets that it lists, and an account of whatever else is in it.
import { Refusal, tooLarge } from "../../../core/http/refusal.ts";
import { counted, oneLine } from "../../../lib/text.ts";
import { isEvmAddress, isMeantFor } from "./chains.ts";
import { readCsv, textOf } from "./csv-file.ts";
import {
  assignUses,
  type Column,
  type Header,
  headerOf,
  isBareFlag,
  isHeadedCold,
} from "./layout.ts";
import type { ColumnView, Ignored, Place, Use, Warning } from "./report.ts";
import { lettersOf, MOST_ROWS, type Sheet, tooManyRows } from "./sheet.ts";
import { readEvidentExport, readWalletFile } from "./wallet-file.ts";
import { HOLDS_A_WALLET, isPlaceholder, MANGLED, temperatureOf, yesOrNo } from "./words.ts";

/** In bytes. One wallet's export may be larger. */
const LARGEST_LIST = 2 * 2 ** 20;

const MOST_COLUMNS = 1000;

const COLD_AS_LABEL = "cold: it was taken for the label, so it does not make the wallet cold";

/** More than 2 MB of CSV can hold. */
const MOST_WALLETS = 4 * MOST_ROWS;

/** One address of a row, with the row's settings. Empty cells are absent. */
export interface ListedWallet extends Place {
  address?: string;
  label?: string;
  network?: string;
  gapLimit?: string;
  cold?: boolean;
  /** Its column is headed `cold`, so a no in it is no guess of Belfry's. */
  mayUnguard?: true;
  /** Why it cannot be imported. */
  fault?: string;
  warning?: string;
}

export interface WatchList {
  wallets: ListedWallet[];
  columns: ColumnView[];
  ignored: Ignored[];
  warnings: Warning[];
  /** Set for a wallet's own export, which is its one row. */
  isExport?: true;
}

interface Line {
  row: number;
  cells: string[];
  fault: string | undefined;
}

/** A line break and then a wallet: a row that an open quote has swallowed. */
const SWALLOWED = /[\r\n].*[a-z0-9]{26}/i;

/** The filled rows below the header, without its repetitions. */
function linesOf({ records, delimiter }: Sheet, { start, headings, known }: Header): Line[] {
  const header = String(headings);
  return records.flatMap((cells, n) => {
    if (n < start || cells.every((cell) => cell === "") || String(cells) === header) return [];
    const spilt = delimiter && known && cells.slice(headings.length).some(Boolean);
    const fault = spilt
      ? `it has more cells than the header. Put quotes around one that holds "${delimiter}"`
      : undefined;
    return { row: n + 1, cells, fault };
  });
}

/** Those that have a heading or a filled cell. */
function columnsOf(lines: Line[], { headings }: Header): Column[] {
  const columns = new Map<number, Column>();
  function at(index: number): Column {
    const heading = headings[index] ?? "";
    const column = columns.get(index) ?? { index, heading, cells: [], use: "ignore" };
    if (columns.set(index, column).size <= MOST_COLUMNS) return column;
    throw new Refusal(413, `body: it has more than ${MOST_COLUMNS} columns`);
  }
  for (const [index, heading] of headings.entries()) if (heading) at(index);
  for (const { cells, fault } of lines) {
    if (fault) continue;
    for (const [index, cell] of cells.entries()) if (cell) at(index).cells.push(cell);
  }
  return [...columns.values()].sort((a, b) => a.index - b.index);
}

type ColdMark = Pick<ListedWallet, "cold" | "mayUnguard" | "fault" | "warning">;

function coldMarkOf(cell: string, { heading, use }: Column, isChosen: boolean): ColdMark {
  const isExplicit = use === "cold" && isHeadedCold(heading);
  const topic = temperatureOf(heading);
  // Under "Hot/Cold" or "Type", a yes says nothing.
  const isQuestion = isExplicit || isChosen || !heading || topic === use;
  const [said, answer] = [temperatureOf(cell), isQuestion ? yesOrNo(cell) : undefined];
  if (answer === undefined && said !== "cold" && said !== "hot") {
    return isQuestion
      ? { fault: "cold: must be true or false" }
      : {
          warning: "cold: its cell says neither cold nor hot, so it does not make the wallet cold",
        };
  }
  const cold = answer === undefined ? said === "cold" : answer === (use === "cold");
  return { cold, ...(!cold && isExplicit && { mayUnguard: true }) };
}

/** A cell may list several plain addresses. */
function addressesIn(cell: string): string[] {
  const parts = cell.split(/[\s,;]+/).filter(Boolean);
  const arePlain = parts.every((part) => /^\w{26,90}$/.test(part) && HOLDS_A_WALLET.test(part));
  return parts.length > 1 && arePlain ? parts : [cell];
}

/** Returns what reads the wallets of one row. */
function rowReader({ delimiter }: Sheet, columns: Column[], chosen: Map<number, Use>) {
  const having = (...uses: Use[]): Column[] => columns.filter(({ use }) => uses.includes(use));
  const [addresses, flags] = [having("address"), having("cold", "hot")];
  const [labels, networks, gaps] = [having("label"), having("network"), having("gapLimit")];
  for (const some of [flags, labels, networks, gaps]) {
    if (some.length <= 1 || some.length === addresses.length || addresses.length === 0) continue;
    const names = some.map(({ index }) => lettersOf(index)).join(" and ");
    throw new Refusal(400, `columns: ${names} are both taken for ${some[0]?.use}. Ignore one`);
  }
  const isAddress = new Set(addresses.map(({ index }) => index));

  return ({ row, cells, fault }: Line): ListedWallet[] => {
    if (delimiter && cells.some((cell, n) => !isAddress.has(n) && SWALLOWED.test(cell))) {
      const runsOn = "it opens a quote that runs on into the next rows, so those were left out too";
      return [{ row, fault: runsOn }];
    }
    if (fault) return [{ row, fault }];
    const found = addresses.flatMap((column, n) => {
      const cell = cells[column.index];
      if (!cell || isPlaceholder(cell)) return [];
      return addressesIn(cell).map((address) => ({ address, column, n }));
    });
    if (found.length === 0) return [{ row }];
    const isMixed = new Set(found.map(({ address }) => isEvmAddress(address))).size > 1;
    return found.map(({ address, column, n }) => {
      const own = (some: Column[]): Column | undefined => some[n] ?? some[0];
      const [label, network, gapLimit, flag] = [labels, networks, gaps, flags].map(
        (some) => cells[own(some)?.index ?? -1],
      );
      const flagColumn = own(flags);
      return {
        row,
        ...(addresses.length > 1 && { column: lettersOf(column.index) }),
        address,
        ...(label && { label }),
        ...(network &&
          !isPlaceholder(network) &&
          (!isMixed || isMeantFor(address, network)) && { network }),
        ...(gapLimit && !isPlaceholder(gapLimit) && { gapLimit }),
        ...(label &&
          !flagColumn &&
          isBareFlag(label) &&
          temperatureOf(label) === "cold" &&
          temperatureOf(column.heading) !== "cold" && { warning: COLD_AS_LABEL }),
        // As in a list with the columns "Cold wallet" and "Hot wallet".
        ...(temperatureOf(column.heading) === "cold" && { cold: true }),
        ...(flag &&
          flagColumn &&
          !isPlaceholder(flag) &&
          coldMarkOf(flag, flagColumn, chosen.has(flagColumn.index))),
      };
    });
  };
}

/** A row that was taken for the header may hold a key or seed words, which no reply repeats. */
function shown(heading: string): string | null {
  return !heading || /[a-z0-9]{26}|(\S+\s+){11}/i.test(heading.slice(0, 500))
    ? null
    : oneLine(heading, 60);
}

function whyItMatters({ cells }: Column): string {
  const addresses = cells.filter((cell) => HOLDS_A_WALLET.test(cell)).length;
  if (addresses > 0) return `. It has an address in ${counted(addresses, "row")}`;
  return cells.some((cell) => temperatureOf(cell) === "cold") ? ". It says cold in places" : "";
}

/** What stands above the header, or in the sheet's name, and may have been meant to count. */
function titleWarnings({ name = "", records }: Sheet, header: Header, wallets: ListedWallet[]) {
  const above = records.slice(0, header.start);
  const warnings = above.flatMap((cells, n): Warning[] =>
    cells.some((cell) => HOLDS_A_WALLET.test(cell) || MANGLED.test(cell))
      ? [{ row: n + 1, warning: "it has an address, but was taken for a title and not read" }]
      : [],
  );
  const titles = [name, ...above.filter((cells) => cells !== header.headings).flat()];
  const saysCold = titles.some((title) => title && temperatureOf(title) === "cold");
  if (saysCold && wallets.every(({ cold }) => cold === undefined)) {
    const warning = 'A title says cold, but no column does. Add one headed "cold" to guard them';
    warnings.push({ warning });
  }
  return warnings;
}

/** `prefix` goes before a column's letters, where a workbook has several sheets. */
function readSheet(sheet: Sheet, prefix: string, corrections: Record<string, Use>): WatchList {
  const where = prefix ? { sheet: oneLine(sheet.name ?? "", 31) } : {};
  const header = headerOf(sheet.records);
  if (!header) {
    const cells = sheet.records.flat().filter(Boolean);
    const stray = cells.some((cell) => HOLDS_A_WALLET.test(cell));
    const why = stray ? "its addresses stand among other text" : "it has no address";
    const message = `The sheet "${where.sheet}" is ignored: ${why}`;
    const ignored = cells.length > 0 ? [{ ...where, message }] : [];
    return { wallets: [], columns: [], ignored, warnings: [] };
  }
  const lines = linesOf(sheet, header);
  if (lines.length > MOST_ROWS) throw tooManyRows();
  const columns = columnsOf(lines, header);
  const idOf = (index: number): string => prefix + lettersOf(index);
  const chosen = new Map<number, Use>();
  for (const { index } of columns) {
    const use = corrections[idOf(index)];
    if (use) chosen.set(index, use);
  }
  assignUses(columns, header, chosen);
  const wallets = columns.some(({ use }) => use === "address")
    ? lines.flatMap(rowReader(sheet, columns, chosen))
    : [];
  const placeOf = ({ index, heading }: Column) => ({
    ...where,
    column: idOf(index),
    heading: shown(heading),
  });
  function ignoredOf(column: Column): Ignored {
    const place = placeOf(column);
    const name = lettersOf(column.index) + (place.heading ? ` ("${place.heading}")` : "");
    const of = where.sheet ? ` of the sheet "${where.sheet}"` : "";
    return { ...place, message: `Column ${name}${of} is ignored${whyItMatters(column)}` };
  }
  return {
    wallets: wallets.map((wallet) => ({ ...where, ...wallet })),
    columns: columns.map((column) => ({ ...placeOf(column), use: column.use })),
    ignored: columns.filter(({ use, cells }) => use === "ignore" && cells[0]).map(ignoredOf),
    warnings: titleWarnings(sheet, header, wallets).map((one) => ({ ...where, ...one })),
  };
}

interface Upload {
  bytes: Uint8Array;
  /** The user's corrections, by column. */
  columns?: Record<string, Use> | undefined;
}

/** Reads a watch list, however a spreadsheet saved it. */
export async function readWatchList({ bytes, columns = {} }: Upload): Promise<WatchList> {
  const file = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  if (file.length > LARGEST_LIST) {
    const large = readEvidentExport(textOf(file));
    if (!large) throw tooLarge(LARGEST_LIST);
    return large;
  }
  const isWorkbook = /^(504b0304|d0cf11e0)/.test(file.toString("hex", 0, 4));
  const exported = isWorkbook ? undefined : await readWalletFile(textOf(file));
  if (exported) return exported;
  const { sheets, warnings } = isWorkbook
    ? await (await import("./workbook.ts")).readWorkbook(file)
    : { sheets: [readCsv(file)], warnings: [] };
  const lists = sheets.map((sheet, n) =>
    readSheet(sheet, sheets.length > 1 ? `${n + 1}.` : "", columns),
  );
  const list: WatchList = {
    wallets: lists.flatMap((one) => one.wallets),
    columns: lists.flatMap((one) => one.columns),
    ignored: lists.flatMap((one) => one.ignored),
    warnings: [
      ...warnings.map((warning) => ({ warning })),
      ...lists.flatMap((one) => one.warnings),
    ],
  };
  if (list.columns.length === 0) {
    throw new Refusal(400, 'body: it has no column named "address", and no address');
  }
  const unknown = Object.keys(columns).find((id) => !list.columns.some((one) => one.column === id));
  if (unknown) throw new Refusal(400, `columns: the file has no column ${unknown}`);
  if (list.wallets.length > MOST_WALLETS) {
    throw new Refusal(413, `body: it has more than ${MOST_WALLETS} addresses. Split it`);
  }
  if (!list.columns.some(({ use }) => use === "address")) {
    list.warnings.push({ warning: "No column is taken for the address, so nothing is imported" });
  }
  return list;
}

export const READ_WATCH_LIST = { url: import.meta.url, work: readWatchList };
