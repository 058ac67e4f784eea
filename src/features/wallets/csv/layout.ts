// Finds a sheet's header, and decides what each column is for.
import { isChainName } from "./chains.ts";
import type { Use } from "./report.ts";
import {
  HEADINGS,
  HOLDS_A_WALLET,
  isPlaceholder,
  LIKE_A_WALLET,
  lettersIn,
  NOT_OURS,
  temperatureOf,
  yesOrNo,
} from "./words.ts";

/** Rows in which the header is looked for. */
export const PREAMBLE = 50;

export interface Header {
  /** The index of the first row that may hold a wallet. */
  start: number;
  /** Empty without a header. */
  headings: string[];
  /** Whether any heading is one that Belfry knows. */
  known: boolean;
  /** How well it fits, for choosing among separators. */
  score: number;
}

export interface Column {
  index: number;
  heading: string;
  /** Its filled cells below the header. */
  cells: string[];
  use: Use;
}

const isNamed = (use: keyof typeof HEADINGS, heading: string): boolean =>
  HEADINGS[use].some((pattern) => pattern.test(lettersIn(heading)));

/** How many of the uses a row's cells name. */
function usesNamed(cells: string[]): number {
  const filled = cells.filter(Boolean);
  const named = (["address", "label", "network", "gapLimit"] as const).filter((use) =>
    filled.some((cell) => isNamed(use, cell)),
  );
  return named.length + Number(filled.some(temperatureOf));
}

const countFilled = (cells: string[]): number => cells.filter(Boolean).length;

/** Undefined if no row names a column of addresses, and none holds a wallet. */
export function headerOf(records: string[][]): Header | undefined {
  const first = records.findIndex((cells) => cells.some((cell) => LIKE_A_WALLET.test(cell)));
  const sample = records[first] ?? [];
  const found = sample.findIndex((cell) => LIKE_A_WALLET.test(cell));
  const wallet = sample[found]?.slice(0, 10_000) ?? "";
  // A descriptor has commas of its own, and the wrong separator leaves a row in one piece.
  const whole =
    wallet.split("(").length === wallet.split(")").length &&
    !/[;\t|,]/.test(wallet.replace(/\(.*\)|<.*>/, ""));
  const fit = whole ? 10_000 : 0;

  const above = records.slice(0, first < 0 ? PREAMBLE : Math.min(first, PREAMBLE));
  const headers = above.flatMap((headings, n): Header[] => {
    const count = usesNamed(headings);
    // A title may say "Addresses" too, but it stands alone, or over the wrong column.
    const fits =
      first < 0
        ? headings.some((cell) => isNamed("address", cell))
        : countFilled(headings) > 1 || (headings[found] && countFilled(sample) === 1);
    if (count === 0 || !fits) return [];
    const score = fit + 100 * count + countFilled(headings);
    return [{ start: n + 1, headings, known: true, score }];
  });
  const [header] = headers.reverse().sort((a, b) => b.score - a.score);
  if (header || first < 0) return header;
  const before = records[first - 1] ?? [];
  const headings = countFilled(before) > 1 && before[found] ? before : [];
  return { start: first, headings, known: false, score: fit + sample.length };
}

const mostly = (cells: string[], test: (cell: string) => unknown): boolean =>
  cells.length > 0 && 2 * cells.filter(test).length >= cells.length;

const isWallet = (cell: string): boolean => LIKE_A_WALLET.test(cell) && HOLDS_A_WALLET.test(cell);

/** The cells decide, since "Email address" holds no wallet, and "BTC" may. */
function addressColumns(columns: Column[]): Column[] {
  const ours = columns.filter(({ heading }) => !NOT_OURS.test(lettersIn(heading)));
  const holding = ours.filter(({ heading, cells }) => {
    if (isNamed("address", heading)) return cells.some(isWallet);
    const meant = cells.filter((cell) => !isPlaceholder(cell));
    return !isNamed("label", heading) && mostly(meant, isWallet);
  });
  if (holding.length > 0) return holding;
  // One column is read all the same, so that each row is told what is wrong with it.
  const likely = ours.find(({ cells }) => cells.some(isWallet));
  const mistyped = ours.find(({ cells }) => cells.some((cell) => LIKE_A_WALLET.test(cell)));
  const column = bestNamed("address", ours)[0] ?? likely ?? bestNamed("address", columns)[0];
  return [column ?? mistyped ?? []].flat();
}

function bestNamed(use: keyof typeof HEADINGS, columns: Column[]): Column[] {
  const matches = HEADINGS[use].map((pattern) =>
    columns.filter(({ heading }) => pattern.test(lettersIn(heading))),
  );
  return matches.find((some) => some.length > 0) ?? [];
}

/** Whether a heading is `cold`, `Cold storage?`, `is_cold` or the like. */
export const isHeadedCold = (heading: string): boolean => /^(is)?cold/.test(lettersIn(heading));

const isFlag = (cell: string): boolean => cell.length <= 24 && temperatureOf(cell) !== undefined;

/** Whether a cell says "cold" or "hot", and not "Cold savings", which is a label. */
export const isBareFlag = (cell: string): boolean =>
  isFlag(cell) && /^\S+( (wallet|storage))?$/i.test(cell);

/**
 * Sets each column's `use`. `chosen` has the user's corrections by index. A setting comes from one
 * column, unless there is one for each column of addresses.
 */
export function assignUses(columns: Column[], header: Header, chosen: Map<number, Use>): void {
  for (const column of columns) column.use = chosen.get(column.index) ?? "ignore";
  const free = (): Column[] =>
    columns.filter(({ index, use }) => use === "ignore" && !chosen.has(index));
  const having = (...uses: Use[]): Column[] => columns.filter(({ use }) => uses.includes(use));

  const guessed = addressColumns(free());
  // Once the user has had a say, a column that holds no wallet is not taken for want of a better.
  const isCorrected = [...chosen.values()].includes("address");
  for (const column of guessed) {
    if (!isCorrected || column.cells.some(isWallet)) column.use = "address";
  }
  const addresses = having("address");
  function take(use: Use, candidates: Column[]): void {
    const rivals = use === "cold" || use === "hot" ? having("cold", "hot") : having(use);
    if (rivals.length > 0) return;
    const count = candidates.length === addresses.length ? addresses.length : 1;
    for (const column of candidates.slice(0, count)) column.use = use;
  }
  const takeIf = (use: Use, test: (column: Column) => unknown): void =>
    take(use, free().filter(test));

  for (const use of ["label", "network", "gapLimit"] as const) take(use, bestNamed(use, free()));
  const answers = (cell: string): boolean => isFlag(cell) || yesOrNo(cell) !== undefined;
  takeIf("cold", ({ heading, cells }) => isHeadedCold(heading) && cells.some(answers));
  takeIf("cold", ({ heading }) => isHeadedCold(heading));
  for (const [said, use] of [
    ["cold", "cold"],
    ["unclear", "cold"],
    ["hot", "hot"],
  ] as const) {
    takeIf(use, ({ heading, cells }) => temperatureOf(heading) === said && cells.some(answers));
  }
  if (header.known) {
    // Such as "Type", with "Cold", "Hot" and "Exchange" below it.
    takeIf("cold", ({ heading, cells }) => {
      return !NOT_OURS.test(lettersIn(heading)) && cells.some(isBareFlag);
    });
    return;
  }

  // A yes under an unknown heading could answer anything, and a 1 could count anything.
  const isAnswer = (cell: string): boolean =>
    header.headings.length === 0 && yesOrNo(cell) !== undefined && !/\d/.test(cell);
  const flags = free().filter(
    ({ cells }) => cells.length > 0 && cells.every((cell) => isBareFlag(cell) || isAnswer(cell)),
  );
  if (flags.length === 1) take("cold", flags);
  const beside = addresses[0]?.index === 1 ? 0 : (addresses.at(-1)?.index ?? 0) + 1;
  // The one column beside the addresses holds labels, even if they are "Base" and "Bitcoin".
  if (free().length > 1) takeIf("network", ({ cells }) => mostly(cells, isChainName));
  takeIf("label", ({ index }) => index === beside);
  if (free().length === 1)
    takeIf(
      "label",
      ({ cells }) =>
        cells.some((cell) => /\p{L}/u.test(cell)) &&
        !cells.some(
          (cell) => HOLDS_A_WALLET.test(cell) || isBareFlag(cell) || yesOrNo(cell) !== undefined,
        ),
    );
}
