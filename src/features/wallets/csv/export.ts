import { fromUnits } from "../../../lib/amounts.ts";
import { type Millis, SECOND } from "../../../lib/clock.ts";
import { transactionsOf, viewTransactions } from "../history.ts";
import type { WalletParts } from "../parts.ts";
import type { TransactionView } from "../transaction-view.ts";
import { coinOf, type Wallet } from "../wallet.ts";

const PAGE = 200;

const COLUMNS = [
  "time",
  "network",
  "hash",
  "block",
  "state",
  "type",
  "direction",
  "asset",
  "token_address",
  "amount",
  "base_units",
  "from",
  "to",
  "fee",
  "wallet",
  "label",
  "transaction_label",
] as const;

type Line = Partial<Record<(typeof COLUMNS)[number], string | number | null | undefined>>;

/**
 * No formula can begin in it: not at its start, and not where a spreadsheet that expects another
 * separator would split it. Amounts have no sign, so none is spoilt.
 */
export function cellOf(value: Line["label"]): string {
  const text = String(value ?? "")
    .replace(/\p{Cc}+/gu, " ")
    .replace(/(^|[,;|])([\s"]*[=+\-@＝＋－＠])/g, "$1'$2");
  return /[",;|]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

const rowOf = (cells: Line["label"][]): string => `${cells.map(cellOf).join(",")}\r\n`;

/** A line for the chain's own coin, which bears the fee, and one for each other transfer. */
function linesOf(wallet: Wallet, view: TransactionView): Line[] {
  const { handle, label } = wallet;
  const { symbol: asset, decimals } = coinOf(wallet);
  const { network, hash, blockNumber: block, txType: type, direction } = view;
  const time = new Date(view.timestamp * SECOND).toISOString();
  const state =
    "status" in view && view.status === 0 && view.state === "confirmed" ? "failed" : view.state;
  const common = { time, network, hash, block, state, type, wallet: handle, label };
  const own = (base_units: string, fee: string | null): Line => ({
    ...common,
    direction,
    asset,
    amount: fromUnits(BigInt(base_units), decimals),
    base_units,
    to: view.toAddress,
    fee: fee && fromUnits(BigInt(fee), decimals),
  });
  if (!("valueWei" in view))
    return [{ ...own(view.valueSats, view.feeSats), transaction_label: view.label }];
  const sides = ({ from, to }: { from: string; to: string }): Line => ({
    direction: from === to ? "self" : from === handle ? "sent" : "received",
    from,
    to,
  });
  const internal = view.internalTransfers
    .filter(({ from, to }) => from !== to)
    .map((one): Line => ({ ...own(one.value, null), ...sides(one) }));
  const tokens = view.tokenTransfers
    .filter(({ forged }) => !forged)
    .map(({ tokenAddress, tokenSymbol, tokenDecimals, from, to, value }): Line => {
      const moved = from === to ? "0" : value;
      return {
        ...common,
        ...sides({ from, to }),
        asset: tokenSymbol,
        token_address: tokenAddress,
        amount: tokenDecimals === undefined ? null : fromUnits(BigInt(moved), tokenDecimals),
        base_units: moved,
      };
    });
  const { fromAddress: from, toAddress: to } = view;
  const [party, others] = [from === handle || to === handle, [...internal, ...tokens]];
  if (!party && others.length > 0) return others;
  const moved = party && from !== to && view.status === 1 ? view.valueWei : "0";
  return [{ ...own(moved, view.feeWei), ...sides({ from, to }) }, ...others];
}

/**
 * A wallet's pending and confirmed transactions, the newest first. The byte order mark makes Excel
 * read UTF-8.
 */
export async function* historyCsv(
  parts: WalletParts,
  wallet: Wallet,
  since: Millis,
): AsyncGenerator<string> {
  yield `\ufeff${rowOf([...COLUMNS])}`;
  for (let cursor: number | undefined; ; ) {
    const walletTxs = await transactionsOf(parts.store.db, wallet, {
      since,
      undone: false,
      cursor,
      limit: PAGE,
    });
    if (walletTxs.length === 0) return;
    const lines = (await viewTransactions(parts, wallet, walletTxs)).flatMap((view) =>
      linesOf(wallet, view),
    );
    yield lines.map((line) => rowOf(COLUMNS.map((column) => line[column]))).join("");
    cursor = walletTxs.at(-1)?.id;
  }
}
