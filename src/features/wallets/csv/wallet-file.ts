// A wallet's own export may be given to the import. Its lines are not wallets of their own.
import { MalformedError } from "../../../lib/bitcoin/bytes.ts";
import type { WatchList } from "./watch-list.ts";

const ONE_WALLET = [
  /^(\{\s*"|\[\s*\{|BSMS \d|addwallet |QklFM)/,
  /^ *Policy ?: *\d+ ?(of|\/) ?\d+/im,
  /^importdescriptors /m,
];

/** A descriptor alone on its line, or after a word such as "Receive:". */
const DESCRIPTOR_LINE = /^([\w ]{1,30}: *)?[a-z]+\([^\s"]+\)(#\w{8})?$/;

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
  if (lines.length === 0 || !lines.every(({ address }) => DESCRIPTOR_LINE.test(address))) return;
  return (await isOneAccount(text)) ? one : { ...nothingElse, wallets: lines };
}
