// Lists of transfers. They are read a page at a time, since a wallet's history may be long.
import { z } from "zod";
import { numeral, oneOf } from "../../core/http/fields.ts";
import type { SpendView, TransferView } from "../cosigner/index.ts";
import { invalid } from "./errors.ts";
import { batchQuery, dateField, several } from "./fields.ts";
import { idOf, transferIdOf } from "./ids.ts";
import {
  STATES_OF_SPENDS,
  stateOfTransfer,
  TRANSFER_STATES,
  type TransferState,
  transferNamed,
  transfersPath,
  typeOfTransfer,
  valueOfTransfer,
} from "./transfers.ts";
import type { Wallet } from "./wallet-lookup.ts";

const signedSats = numeral(Number.MIN_SAFE_INTEGER).optional();

export const transferQuery = batchQuery.extend({
  state: several(oneOf(TRANSFER_STATES)),
  type: oneOf(["send", "receive"]).optional(),
  dateGte: dateField.optional(),
  dateLt: dateField.optional(),
  height: numeral(0).optional(),
  valueGte: signedSats,
  valueLt: signedSats,
  id: several(z.string()),
  pendingApprovalId: z.string().optional(),
  address: several(z.string()),
  searchLabel: z.string().optional(),
});
export type TransferQuery = z.infer<typeof transferQuery>;

/** As at BitGo, what never got as far as a signature is listed only when it is asked for. */
const USUAL_STATES: TransferState[] = ["signed", "unconfirmed", "confirmed", "removed"];

export interface Listed {
  id: string;
  wallet: Wallet;
  transfer: TransferView;
}

/** The spends in these states that no source has seen, the newest first. */
async function unseenOf(wallet: Wallet, states: TransferState[]): Promise<TransferView[]> {
  const spends: SpendView[] = [];
  for (const [state, shown] of Object.entries(STATES_OF_SPENDS)) {
    if (!shown || !states.includes(shown) || state === "confirmed") continue;
    const query = { guardedWalletId: wallet.guarded.id, state, limit: 500 };
    spends.push(...(await wallet.own.list<SpendView>("spends", "spends", query)));
  }
  const unseen: TransferView[] = [];
  for (const { id, txHash, digest } of spends.sort((a, b) => b.id - a.id)) {
    const transfer = await wallet.own.get<TransferView>(
      `${transfersPath(wallet)}/${txHash ?? digest}`,
    );
    if (transfer.state === "unseen" && transfer.spend?.id === id) unseen.push(transfer);
  }
  return unseen;
}

/** Unseen spends first, and then the wallet's history. `after` is where to go on from. */
async function* transfersOf(
  wallet: Wallet,
  { state = USUAL_STATES, dateGte = 0 }: TransferQuery,
  after?: TransferView,
): AsyncGenerator<TransferView> {
  const isInHistory = after !== undefined && after.state !== "unseen";
  if (!isInHistory) {
    const newest = after?.spend?.id ?? Number.POSITIVE_INFINITY;
    yield* (await unseenOf(wallet, state)).filter(({ spend }) => (spend?.id ?? 0) < newest);
  }
  let before: string | null | undefined = isInHistory ? after.txid : undefined;
  while (before !== null) {
    const page: { transfers: TransferView[]; nextBefore: string | null } = await wallet.own.get(
      transfersPath(wallet),
      { before },
    );
    yield* page.transfers;
    before = page.transfers.some(({ at }) => at < dateGte) ? null : page.nextBefore;
  }
}

async function* matchesIn(
  wallet: Wallet,
  query: TransferQuery,
  after?: TransferView,
): AsyncGenerator<Listed> {
  const { state: states = USUAL_STATES, dateGte = 0, dateLt = Number.POSITIVE_INFINITY } = query;
  const { valueGte = Number.NEGATIVE_INFINITY, valueLt = Number.POSITIVE_INFINITY } = query;
  const addresses =
    query.address && (await Promise.all(query.address.map((one) => wallet.coin.fromClient(one))));
  const fits = <T>(wanted: T | undefined, actual: T | null): boolean =>
    wanted === undefined || wanted === actual;
  for await (const transfer of transfersOf(wallet, query, after)) {
    const { txid, at, height, spend, label, inputs, outputs } = transfer;
    const [id, value] = [transferIdOf(wallet.guarded.id, txid), valueOfTransfer(transfer)];
    const isWanted = [
      states.some((state) => state === stateOfTransfer(transfer)),
      at >= dateGte && at < dateLt && value >= valueGte && value < valueLt,
      fits(query.type, typeOfTransfer(transfer)) && fits(query.height, height),
      fits(
        query.pendingApprovalId,
        spend?.approvalId ? idOf("pending approval", spend.approvalId) : null,
      ),
      query.id?.includes(id) ?? true,
      (label ?? "").toLowerCase().includes(query.searchLabel?.toLowerCase() ?? ""),
      !addresses ||
        [...inputs, ...outputs].some(({ address }) => addresses.includes(address ?? "")),
    ];
    if (isWanted.every(Boolean)) yield { id, wallet, transfer };
  }
}

type Batch = [Listed[], { nextBatchPrevId?: string }];

async function take(listed: AsyncGenerator<Listed>, limit: number): Promise<Batch> {
  const batch: Listed[] = [];
  for await (const one of listed) {
    if (batch.length === limit) return [batch, { nextBatchPrevId: (batch.at(-1) as Listed).id }];
    batch.push(one);
  }
  return [batch, {}];
}

export async function listOfWallet(wallet: Wallet, query: TransferQuery): Promise<Batch> {
  const after = query.prevId === undefined ? undefined : await transferNamed(wallet, query.prevId);
  return take(matchesIn(wallet, query, after), query.limit);
}

/** Merges the wallets' lists by time, and leaves out everything up to `prevId`. */
async function* merged(wallets: Wallet[], query: TransferQuery): AsyncGenerator<Listed> {
  const heads = new Map<AsyncGenerator<Listed>, Listed>();
  async function advance(list: AsyncGenerator<Listed>): Promise<void> {
    const { done, value } = await list.next();
    if (done) heads.delete(list);
    else heads.set(list, value);
  }
  for (const wallet of wallets) await advance(matchesIn(wallet, query));
  let skipsUntil = query.prevId;
  while (heads.size > 0) {
    const [list, newest] = [...heads].reduce((a, b) =>
      b[1].transfer.at > a[1].transfer.at ? b : a,
    );
    if (skipsUntil === undefined) yield newest;
    else if (newest.id === skipsUntil) skipsUntil = undefined;
    await advance(list);
  }
  if (skipsUntil !== undefined)
    throw invalid("prevId: it is not in this list, or no longer. Start from the first batch");
}

export const listOfWallets = (wallets: Wallet[], query: TransferQuery): Promise<Batch> =>
  take(merged(wallets, query), query.limit);
