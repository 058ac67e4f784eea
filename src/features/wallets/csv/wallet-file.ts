// A wallet's own export may be given to the import. Its lines are not wallets of their own.
import { MalformedError } from "../../../lib/bitcoin/bytes.ts";
import type { WatchList } from "./watch-list.ts";
import { temperatureOf } from "./words.ts";

const ONE_WALLET = [
  /^(\{\s*"|\[\s*\{|QklFM)/,
  /^(BSMS \d|addwallet |importdescriptors | *"desc" *:)/m,
  /^ *Policy ?: *\d+ ?(of|\/) ?\d+|^[0-9a-f]{8} ?: *[xyztuv]pub/im,
];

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

/** Undefined for a spreadsheet. */
export async function readWalletFile(whole: string): Promise<WatchList | undefined> {
  const text = whole.trim();
  const nothingElse = { columns: [], ignored: [], warnings: [] };
  const one = { ...nothingElse, wallets: [{ row: 1, address: text }], isExport: true as const };
  if (ONE_WALLET.some((pattern) => pattern.test(text.slice(0, 10_000)))) return one;
  const lines = whole
    .split(/\r\n?|\n/)
    .map((line, n) => ({ row: n + 1, address: line.trim() }))
    .filter(({ address }) => address !== "" && !address.startsWith("#"));
  if (lines.some(({ address }) => address.length > 10_000)) return undefined;
  if (lines.length === 0 || !lines.every(({ address }) => isDescriptorLine(address))) return;
  const saysCold =
    temperatureOf(text.replace(/\S*\(\S*/g, "").replace(/\bhot\b/gi, "")) !== undefined;
  const warning = "It says cold, but has no column for that. Mark each wallet as cold on its page";
  const list = (await isOneAccount(text)) ? one : { ...nothingElse, wallets: lines };
  return { ...list, warnings: saysCold ? [{ warning }] : [] };
}
