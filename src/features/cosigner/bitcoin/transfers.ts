// One transaction of a guarded wallet with its inputs and outputs, whether a source has seen it or
// it is only a spend so far.
import { z } from "zod";
import { depthAt, tipHeightOf } from "../../../core/chain/tracker/status.ts";
import { time } from "../../../core/http/fields.ts";
import type { Db } from "../../../core/store/store.ts";
import { sum } from "../../../lib/amounts.ts";
import { addressOf } from "../../../lib/bitcoin/addresses.ts";
import { ADDRESS_TYPES, chainStepOf, typeOf } from "../../../lib/bitcoin/chain-codes.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import { type Output, outpointName, parseWhole } from "../../../lib/bitcoin/transaction.ts";
import type { AddressPath } from "../../../lib/bitcoin/two-of-three.ts";
import { Unanswered } from "../../../lib/errors.ts";
import { factsOf, labelsOf, type WalletTx, walletTransactions } from "../../wallets/index.ts";
import { findApproval } from "../approvals.ts";
import type { GuardedWallet } from "../guarded-wallets.ts";
import { effectsOf, rootIdOf, type Spend, versionsOf } from "../spends.ts";
import { SPEND_KINDS, SPEND_STATES } from "../tables.ts";
import type { ParentTransactions } from "./parents.ts";
import { spendBodyOf, type WalletCoins } from "./wallet-coins.ts";

export const pathView = z.object({
  type: z.enum(ADDRESS_TYPES),
  chain: z.int().describe("BitGo's chain code. In the standard layout, 0 or 1"),
  index: z.int(),
});

export const viewPath = ({ chain, position }: AddressPath): z.infer<typeof pathView> => ({
  type: typeOf(chain),
  chain: chainStepOf(chain),
  index: position,
});

const partView = z.object({
  outpoint: z.string(),
  address: z.string().nullable(),
  valueSats: z.string().nullable().describe("Null for an input that is not the wallet's"),
  path: pathView.nullable().describe("Null unless the address is the wallet's"),
});
export type PartView = z.infer<typeof partView>;

export const transferView = z.object({
  txid: z.string().describe("With a p2sh input, it changes when Belfry signs"),
  state: z.enum(["unseen", "pending", "confirmed", "replaced", "dropped", "reorged"]),
  blockHash: z.string().nullable(),
  height: z.int().nullable(),
  confirmations: z.int(),
  at: time.describe("Its block's time, or when it was first seen or built"),
  receivedSats: z.string().describe("Its outputs to the wallet, change included"),
  spentSats: z.string().describe("Its inputs from the wallet"),
  feeSats: z.string().nullable().describe("Null unless every input is the wallet's"),
  vsize: z.int().nullable().describe("Of Belfry's own spends. An upper bound until it is signed"),
  replacedBy: z.string().nullable(),
  label: z.string().nullable(),
  spend: z
    .object({
      id: z.int(),
      originalId: z.int().describe("The first of its versions"),
      kind: z.enum(SPEND_KINDS),
      cancels: z.boolean().describe("Whether it is a cancellation, or a speed-up of one"),
      speedUps: z
        .array(z.string())
        .describe("The txids of its co-signed speed-ups, the oldest first"),
      state: z.enum(SPEND_STATES),
      approvalId: z.int().nullable(),
      createdAt: time,
      signedAt: time.nullable(),
    })
    .nullable(),
  isWhole: z.boolean().describe("If no source has it, only the wallet's own outputs are listed"),
  inputs: z.array(partView),
  outputs: z.array(partView),
});
export type TransferView = z.infer<typeof transferView>;

/** At least one of the two is set. */
export interface Transfer {
  seen: (WalletTx & { id: number }) | undefined;
  spend: Spend | undefined;
}

/** By a txid or a spend's digest, or by how either begins. Of several spends, the newest counts. */
export async function findTransfer(
  db: Db,
  { id, wallet_id }: GuardedWallet,
  start: string,
): Promise<Transfer | undefined> {
  // "g" sorts after every hex digit.
  const end = `${start}g`;
  const spends = db.selectFrom("spends").selectAll().where("guarded_id", "=", id);
  const by = (column: "hash" | "digest") =>
    spends.where(column, ">=", start).where(column, "<", end).orderBy("id", "desc");
  const spend = (await by("hash").executeTakeFirst()) ?? (await by("digest").executeTakeFirst());
  const seen = await walletTransactions(db)
    .where("wallet_id", "=", wallet_id)
    .where("hash", ">=", spend?.hash ?? start)
    .where("hash", "<", spend?.hash ? `${spend.hash}g` : end)
    .executeTakeFirst();
  return (seen || spend) && { seen, spend };
}

export const txidOfTransfer = ({ seen, spend }: Transfer): string =>
  seen?.hash ?? spend?.hash ?? (spend?.digest as string);

type Contents = Pick<TransferView, "inputs" | "outputs" | "isWhole">;

interface Sources {
  db: Db;
  walletCoins: WalletCoins;
  parents: ParentTransactions;
}

/** The inputs and outputs of a transaction that may be unsigned. */
export async function partsOf(
  walletCoins: WalletCoins,
  txid: string,
  bytes: Buffer,
): Promise<Pick<TransferView, "inputs" | "outputs">> {
  const { spends, outputs } = parseWhole(bytes);
  const names = spends.map(outpointName);
  const [own, paths] = [await walletCoins.everHeld(names), await walletCoins.pathsOf(outputs)];
  const inputs: PartView[] = [];
  for (const name of names) {
    const coin = own.get(name);
    inputs.push(await viewPart(walletCoins, name, coin, coin));
  }
  const made: PartView[] = [];
  for (const [n, output] of outputs.entries())
    made.push(await viewPart(walletCoins, `${txid}:${n}`, output, paths[n]));
  return { inputs, outputs: made };
}

async function viewPart(
  { wallet }: WalletCoins,
  outpoint: string,
  output: Output | undefined,
  path: AddressPath | undefined,
): Promise<PartView> {
  const address = output && (await addressOf(output.script, wallet.network as NetworkName));
  return {
    outpoint,
    address: address ?? null,
    valueSats: output ? String(output.sats) : null,
    path: path ? viewPath(path) : null,
  };
}

async function contentsOf(
  { walletCoins, parents }: Sources,
  transfer: Transfer,
): Promise<Contents> {
  const txid = txidOfTransfer(transfer);
  const bytes = transfer.spend
    ? spendBodyOf(transfer.spend).unsigned
    : await parents.ofWallet(walletCoins.wallet, txid).catch((error: unknown) => {
        if (!(error instanceof Unanswered)) throw error;
      });
  if (bytes) return { isWhole: true, ...(await partsOf(walletCoins, txid, bytes)) };
  const outputs: PartView[] = [];
  for (const [name, coin] of await walletCoins.madeBy(txid))
    outputs.push(await viewPart(walletCoins, name, coin, coin));
  return { isWhole: false, inputs: [], outputs };
}

function amountsOf(
  { seen }: Transfer,
  { inputs, outputs, isWhole }: Contents,
): Pick<TransferView, "receivedSats" | "spentSats" | "feeSats"> {
  const facts = seen && factsOf(seen);
  if (!isWhole && facts?.kind === "bitcoin")
    return { receivedSats: facts.received, spentSats: facts.spent, feeSats: null };
  const total = (parts: PartView[]): bigint =>
    sum(parts.map(({ valueSats }) => BigInt(valueSats ?? 0)));
  return {
    receivedSats: String(total(outputs.filter(({ path }) => path))),
    spentSats: String(total(inputs)),
    feeSats: inputs.every(({ path }) => path) ? String(total(inputs) - total(outputs)) : null,
  };
}

function vsizeOf(spend: Spend): number | null {
  if (spend.signed) return parseWhole(Buffer.from(spend.signed, "hex")).vsize;
  return effectsOf(spend).fee?.vsize ?? null;
}

/** A spend's speed-ups, and theirs in turn. They all pay what it pays. */
function speedUpsOf({ id }: Spend, versions: Spend[]): Spend[] {
  return versions
    .filter(({ kind, replaces_id }) => kind === "speed_up" && replaces_id === id)
    .flatMap((next) => [next, ...speedUpsOf(next, versions)]);
}

async function viewOwnSpend(db: Db, spend: Spend): Promise<TransferView["spend"]> {
  const { id, kind, state } = spend;
  const versions = await versionsOf(db, rootIdOf(spend));
  const cancelling = versions
    .filter((one) => one.kind === "cancellation")
    .flatMap((one) => [one, ...speedUpsOf(one, versions)]);
  return {
    ...{ id, kind, state },
    originalId: rootIdOf(spend),
    cancels: cancelling.some((one) => one.id === id),
    speedUps: speedUpsOf(spend, versions).flatMap(({ hash }) => hash ?? []),
    approvalId: (await findApproval(db, { spend_id: id }))?.id ?? null,
    createdAt: spend.created_at,
    signedAt: spend.signed_at,
  };
}

export async function viewTransfer(sources: Sources, transfer: Transfer): Promise<TransferView> {
  const [{ db, walletCoins }, { seen, spend }] = [sources, transfer];
  const { wallet_id, network } = walletCoins.wallet;
  const [txid, contents] = [txidOfTransfer(transfer), await contentsOf(sources, transfer)];
  const isMined = seen?.state === "confirmed";
  const labelOf = await labelsOf(db, { id: wallet_id }, "tx", [txid, spend?.digest ?? null]);
  return {
    ...contents,
    txid,
    state: seen?.state ?? "unseen",
    blockHash: isMined ? seen.block_hash : null,
    height: isMined ? seen.height : null,
    confirmations: isMined ? depthAt(await tipHeightOf(db, network), seen.height) : 0,
    at: seen?.at ?? (spend?.created_at as number),
    ...amountsOf(transfer, contents),
    vsize: spend ? vsizeOf(spend) : null,
    replacedBy: seen?.replaced_by ?? null,
    label: labelOf(txid) ?? labelOf(spend?.digest ?? null) ?? null,
    spend: spend ? await viewOwnSpend(db, spend) : null,
  };
}
