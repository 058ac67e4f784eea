// A wallet's transactions, and the spends that have yet to become one, as BitGo's transfers.
import { z } from "zod";
import type { Caller } from "../../core/accounts/index.ts";
import { sum } from "../../lib/amounts.ts";
import { groupBy } from "../../lib/batches.ts";
import { isChangeChain } from "../../lib/bitcoin/chain-codes.ts";
import { holdsPrivateKey } from "../../lib/bitcoin/private-keys.ts";
import type { PartView, SpendView, TransferView } from "../cosigner/index.ts";
import { chainCodeOf } from "./addresses.ts";
import { invalid, notFound } from "./errors.ts";
import { dateOf, UNMINED } from "./fields.ts";
import { idOf, transferIdOf, txidStartIn } from "./ids.ts";
import type { BitgoParts } from "./parts.ts";
import type { Wallet } from "./wallet-lookup.ts";

export const TRANSFER_STATES = [
  "signed",
  "unconfirmed",
  "confirmed",
  "pendingApproval",
  "removed",
  "failed",
  "rejected",
] as const;
export type TransferState = (typeof TRANSFER_STATES)[number];

/** For a spend that no source has seen. An unsigned one is no transfer yet. */
export const STATES_OF_SPENDS: Record<SpendView["state"], TransferState | undefined> = {
  unsigned: undefined,
  waiting: "pendingApproval",
  signed: "signed",
  broadcast: "signed",
  confirmed: "confirmed",
  replaced: "removed",
  denied: "failed",
  expired: "failed",
  cancelled: "rejected",
  rejected: "rejected",
};

export function stateOfTransfer({ state, spend }: TransferView): TransferState | undefined {
  if (state === "confirmed") return "confirmed";
  if (state === "pending") return "unconfirmed";
  // A spend that a mempool has dropped is sent again, so a client must not take it for failed.
  return spend && state !== "replaced" ? STATES_OF_SPENDS[spend.state] : "removed";
}

export const typeOfTransfer = ({ spentSats }: TransferView): "send" | "receive" =>
  spentSats === "0" ? "receive" : "send";

/** What it does to the balance, so that of a send is negative and includes the fee. */
export const valueOfTransfer = ({ receivedSats, spentSats }: TransferView): bigint =>
  BigInt(receivedSats) - BigInt(spentSats);

export const transfersPath = ({ guarded }: Wallet): string =>
  `guarded-wallets/${guarded.id}/transfers`;

/** By a transfer's id or its txid. */
export async function transferNamed(wallet: Wallet, given: string): Promise<TransferView> {
  if (!/^([0-9a-f]{32}){1,2}$/.test(given))
    throw invalid("invalid transfer id", "InvalidTransferId");
  const start = given.length === 64 ? given : txidStartIn(wallet.guarded.id, given);
  const found = start && (await wallet.own.get<TransferView>(`${transfersPath(wallet)}/${start}`));
  if (found && stateOfTransfer(found)) return found;
  throw notFound("transfer");
}

/**
 * The transfer that stands for a payment now: of it and its speed-ups, the one that has come
 * furthest. A source knows what replaced a transaction only if it saw both, so the spends are asked.
 */
export async function transferOfSpend(wallet: Wallet, spend: SpendView): Promise<TransferView> {
  const first = await transferNamed(wallet, spend.txHash ?? spend.digest);
  const versions = [first];
  for (const txid of first.spend?.speedUps ?? []) versions.push(await transferNamed(wallet, txid));
  const newestIn = (state: TransferState): TransferView | undefined =>
    versions.findLast((one) => stateOfTransfer(one) === state);
  const furthest = newestIn("confirmed") ?? newestIn("unconfirmed") ?? newestIn("signed");
  return furthest ?? (versions.at(-1) as TransferView);
}

// It is checked as a label is, so that a send is not refused for it after it has been co-signed.
export const commentField = z
  .string("must be a string")
  .max(256, "must be at most 256 characters")
  .refine((given) => !holdsPrivateKey(given), "looks like a private key");

export const setComment = (
  wallet: Wallet,
  { txid }: TransferView,
  label: string,
): Promise<TransferView> =>
  wallet.own.patch<TransferView>(`${transfersPath(wallet)}/${txid}`, { label });

async function viewPart({ id, coin }: Wallet, part: PartView): Promise<object> {
  const { outpoint, address, valueSats, path } = part;
  return {
    id: outpoint,
    address: address === null ? undefined : await coin.toClient(address),
    ...(valueSats !== null && { value: Number(valueSats), valueString: valueSats }),
    ...(path && {
      wallet: id,
      chain: chainCodeOf(path),
      index: path.index,
      isSegwit: path.type !== "p2sh",
    }),
  };
}

/** What each address gained or lost. A payer's own addresses are not known. */
function entriesOf(wallet: Wallet, transfer: TransferView): Promise<object[]> {
  const signed = (parts: PartView[], sign: bigint) =>
    parts.map((part) => ({ ...part, sats: sign * BigInt(part.valueSats ?? 0) }));
  const moves = [...signed(transfer.inputs, -1n), ...signed(transfer.outputs, 1n)];
  const byAddress = groupBy(
    moves.filter(({ address }) => address !== null),
    ({ address }) => address as string,
  );
  return Promise.all(
    [...byAddress].map(async ([address, own]) => {
      const [sats, path] = [sum(own.map((move) => move.sats)), own[0]?.path];
      const isChange = Boolean(
        path && isChangeChain(path.chain) && typeOfTransfer(transfer) === "send",
      );
      return {
        address: await wallet.coin.toClient(address),
        wallet: path ? wallet.id : undefined,
        value: Number(sats),
        valueString: String(sats),
        ...(sats > 0n && { isChange, isPayGo: false }),
      };
    }),
  );
}

function historyOf({ spend, state, at }: TransferView): object[] {
  const seen = { confirmed: "confirmed", pending: "unconfirmed" }[state as string];
  const steps: [string | undefined, number | null | undefined][] = [
    [seen, at],
    ["signed", spend?.signedAt],
    ["created", spend?.createdAt],
  ];
  return steps.flatMap(([action, time]) =>
    action && time ? [{ action, date: dateOf(time) }] : [],
  );
}

/** The fields that BitGo's transfers and transactions share. */
export async function viewContents(wallet: Wallet, transfer: TransferView): Promise<object> {
  const { inputs, outputs, at, confirmations, feeSats, vsize } = transfer;
  return {
    date: dateOf(at),
    confirmations,
    feeString: feeSats ?? undefined,
    vSize: vsize ?? undefined,
    entries: await entriesOf(wallet, transfer),
    inputs: await Promise.all(inputs.map((part) => viewPart(wallet, part))),
    outputs: await Promise.all(outputs.map((part) => viewPart(wallet, part))),
  };
}

export async function viewTransfer(
  { store: { db } }: BitgoParts,
  caller: Caller,
  wallet: Wallet,
  transfer: TransferView,
): Promise<object> {
  const { txid, spend, feeSats, replacedBy } = transfer;
  const [id, height] = [transferIdOf(wallet.guarded.id, txid), transfer.height ?? UNMINED];
  const [value, enterprise] = [valueOfTransfer(transfer), idOf("enterprise", caller.workspaceId)];
  const baseValue = value + BigInt(feeSats ?? 0);
  const sent =
    spend &&
    (await db
      .selectFrom("bitgo_sends")
      .select("sequence_id")
      .where("spend_id", "in", [spend.id, spend.originalId])
      .where("sequence_id", "is not", null)
      .orderBy("spend_id")
      .executeTakeFirst());
  return {
    ...{ id, coin: wallet.coin.name, wallet: wallet.id, enterprise, tags: [wallet.id, enterprise] },
    ...{ txid, height, heightId: `${String(height).padStart(9, "0")}-${id}` },
    type: typeOfTransfer(transfer),
    state: stateOfTransfer(transfer),
    ...{ value: Number(value), valueString: String(value) },
    ...{ baseValue: Number(baseValue), baseValueString: String(baseValue) },
    ...{ payGoFee: 0, payGoFeeString: "0", coinSpecific: {} },
    comment: transfer.label ?? "",
    // A cancellation pays nobody, so it must not pass for the payment that it replaces.
    sequenceId: spend?.cancels ? undefined : (sent?.sequence_id ?? undefined),
    pendingApproval: spend?.approvalId ? idOf("pending approval", spend.approvalId) : undefined,
    replacedBy: replacedBy ? [replacedBy] : undefined,
    history: historyOf(transfer),
    ...(await viewContents(wallet, transfer)),
  };
}
