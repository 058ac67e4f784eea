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
export function layoutOf(records: string[][]): Layout | undefined {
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
