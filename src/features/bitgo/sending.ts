// Hands a half-signed transaction to the co-signer, at most once for each sequence id.
import { Refusal } from "../../core/http/refusal.ts";
import type { Store } from "../../core/store/store.ts";
import type { SpendView } from "../cosigner/index.ts";
import { invalid } from "./errors.ts";
import { transferIdOf } from "./ids.ts";
import type { Wallet } from "./wallet-lookup.ts";

/** These are final, and nothing was paid, so the transaction or the sequence id may be tried again. */
const FRUITLESS: SpendView["state"][] = ["denied", "cancelled", "expired"];

export const duplicateSequenceId = (): Refusal =>
  invalid("sequenceId: another transaction of this wallet has it", "DuplicateSequenceId");

/** The last spend that was handed in with this sequence id. */
export async function lastSpendOfSequence(
  { db }: Store,
  { own, guarded }: Wallet,
  sequenceId: string | undefined,
): Promise<SpendView | undefined> {
  if (sequenceId === undefined) return undefined;
  const row = await db
    .selectFrom("bitgo_sends")
    .select("spend_id")
    .where((eb) => eb.and({ guarded_id: guarded.id, sequence_id: sequenceId }))
    .executeTakeFirst();
  return row && own.get<SpendView>(`spends/${row.spend_id}`);
}

export const isFruitless = ({ state }: SpendView): boolean => FRUITLESS.includes(state);

/** False if another request has the spend or the sequence id. `freed` had that id, and paid nothing. */
function claim(
  store: Store,
  { id, guardedWalletId }: SpendView,
  sequenceId: string | undefined,
  freed: SpendView | undefined,
): Promise<boolean> {
  return store.write(async ({ db }) => {
    if (freed) await db.deleteFrom("bitgo_sends").where("spend_id", "=", freed.id).execute();
    const added = await db
      .insertInto("bitgo_sends")
      .values({ spend_id: id, guarded_id: guardedWalletId, sequence_id: sequenceId ?? null })
      .onConflict((conflict) => conflict.doNothing())
      .returning("spend_id")
      .executeTakeFirst();
    return added !== undefined;
  });
}

/** A PSBT's digest, and the spend that has it, if one has. */
export function matchOf(
  { own, guarded }: Wallet,
  psbt: string,
): Promise<{ digest: string; spend: SpendView | null }> {
  return own.post(`guarded-wallets/${guarded.id}/psbt/match`, { psbt });
}

/** Two payments that were built at once can be the same transaction, which pays only once. */
function sentAlready({ guardedWalletId, txHash, digest }: SpendView): Refusal {
  const id = transferIdOf(guardedWalletId, txHash ?? digest);
  const message = `This very transaction has been handed in already, as transfer ${id}. A retry needs the sequenceId of its first send, and a second payment has to be built anew.`;
  return invalid(message, "DuplicateTransaction");
}

/** Returns the spend once it is co-signed or waiting. Otherwise it throws, and sets no coins aside. */
export async function send(
  store: Store,
  wallet: Wallet,
  { psbt, sequenceId }: { psbt: string; sequenceId: string | undefined },
): Promise<SpendView> {
  const { own, guarded } = wallet;
  const sign = ({ id }: SpendView): Promise<SpendView> => own.post(`spends/${id}/sign`, { psbt });
  const earlier = await lastSpendOfSequence(store, wallet, sequenceId);
  const { digest, spend: known } = await matchOf(wallet, psbt);
  if (earlier && !isFruitless(earlier)) {
    if (earlier.digest !== digest) throw duplicateSequenceId();
    return sign(earlier);
  }
  const isClosed = !known || isFruitless(known) || known.state === "rejected";
  if (!isClosed && known.state !== "unsigned") throw sentAlready(known);
  const spend = isClosed
    ? await own.post<SpendView>(`guarded-wallets/${guarded.id}/spends`, { psbt })
    : known;
  const drop = (): Promise<unknown> =>
    own.post(`spends/${spend.id}/cancel`, { onlyUnsigned: true });
  if (!(await claim(store, spend, sequenceId, earlier))) {
    const winner = await lastSpendOfSequence(store, wallet, sequenceId);
    if (winner?.id === spend.id) return sign(spend);
    if (!winner || isFruitless(winner)) throw sentAlready(spend);
    await drop();
    throw duplicateSequenceId();
  }
  try {
    return await sign(spend);
  } catch (error) {
    if (error instanceof Refusal) await drop().catch(() => undefined);
    throw error;
  }
}
