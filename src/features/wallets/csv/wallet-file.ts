// A wallet's own export may be given to the import. Its lines are not wallets of their own.
import { MalformedError } from "../../../lib/bitcoin/bytes.ts";
import { LINE, MOST_ROWS, tooManyRows } from "./sheet.ts";
import type { ListedWallet, WatchList } from "./watch-list.ts";
import { temperatureOf } from "./words.ts";

const ONE_WALLET = [
  /^(\{\s*"|\[\s*\{|QklFM)/,
  /^(BSMS \d|addwallet |importdescriptors | *"desc" *:)/m,
  /^ *Policy ?: *\d+ ?(of|\/) ?\d+|^[0-9a-f]{8} ?: *[xyztuv]pub/im,
];

const NOTHING_ELSE = { columns: [], ignored: [], warnings: [] };

/** Whether it is a descriptor alone, or after a word such as "Receive:". A label may follow in a list. */
function isDescriptorLine(line: string): boolean {
  const inner = /^(?:[\w ]{1,30}: *)?[a-z]+\(([^\s"]+)\)(?:#\w{8})?$/.exec(line)?.[1];
  let depth = 0;
  for (const character of inner ?? "") {
    depth += Number(character === "(") - Number(character === ")");
    if (depth < 0) return false;
  }
  return inner !== undefined;
}

async function isOneAccount(text: string): Promise<boolean> {
  const { readExport } = await import("../../../lib/bitcoin/exports/index.ts");
  try {
    return readExport(text).accounts.filter(({ isAlternative }) => !isAlternative).length === 1;
  } catch (error) {
    if (error instanceof MalformedError) return false;
    throw error;
  }
}

const asOneWallet = (text: string): WatchList => ({
  ...NOTHING_ELSE,
  wallets: [{ row: 1, address: text }],
  isExport: true,
});

/** A file that shows by its beginning that it is one wallet's. Undefined for any other. */
export function readEvidentExport(whole: string): WatchList | undefined {
  const text = whole.trim();
  const start = text.slice(0, 10_000);
  return ONE_WALLET.some((pattern) => pattern.test(start)) ? asOneWallet(text) : undefined;
}

/** Undefined as soon as a line is no descriptor, so that a long spreadsheet is not split up here. */
function descriptorLinesOf(whole: string): ListedWallet[] | undefined {
  const lines: ListedWallet[] = [];
  let row = 0;
  for (const [line] of whole.matchAll(LINE)) {
    row++;
    const address = line.trim();
    if (address === "" || address.startsWith("#")) continue;
    if (address.length > 10_000 || !isDescriptorLine(address)) return undefined;
    if (lines.push({ row, address }) > MOST_ROWS) throw tooManyRows();
  }
  return lines.length > 0 ? lines : undefined;
}

/** Undefined for a spreadsheet. */
export async function readWalletFile(whole: string): Promise<WatchList | undefined> {
  const evident = readEvidentExport(whole);
  if (evident) return evident;
  const wallets = descriptorLinesOf(whole);
  if (!wallets) return undefined;
  const text = whole.trim();
  const saysCold =
    temperatureOf(text.replace(/\S*\(\S*/g, "").replace(/\bhot\b/gi, "")) !== undefined;
  const warning = "It says cold, but has no column for that. Mark each wallet as cold on its page";
  const list = (await isOneAccount(text)) ? asOneWallet(text) : { ...NOTHING_ELSE, wallets };
  return { ...list, warnings: saysCold ? [{ warning }] : [] };
}
