// The extra bookkeeping for a wallet of the co-signer, whether or not the co-signer is on.

import type { ExpressionBuilder, Updateable } from "kysely";
import { z } from "zod";
import { parseColumn } from "../../core/store/columns.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { sum } from "../../lib/amounts.ts";
import { batches, inBatches } from "../../lib/batches.ts";
import type { Millis } from "../../lib/clock.ts";
import type { SafeActivity } from "../../lib/evm/safe-logs.ts";
import { etherFlow, tokenFlow } from "./facts.ts";
import type { Wallet } from "./wallet.ts";
import type { TxChange } from "./wallet-tx.ts";

/**
 * What a co-signed transaction may move: amounts by token and of `ETHER`, or null for a call that may move
 * anything. A delegate call still raises an alert, as it can rewrite the Safe's owners and log
 * nothing.
 */
export type Cover = Record<string, string> | null | "delegated";

export const ETHER = "ether";

const storedCover = z.union([z.record(z.string(), z.string()), z.null(), z.literal("delegated")]);

/** Says that Belfry co-signed a transaction. It has to be stored before that can be sent. */
export async function vouch(tx: Tx, walletId: number, digest: string, cover: Cover): Promise<void> {
  await tx.db
    .insertInto("wallet_vouchers")
    .values({ wallet_id: walletId, digest, tokens: cover && JSON.stringify(cover) })
    .onConflict((conflict) => conflict.doNothing())
    .execute();
}

/** Undoes `vouch`, for a signature that was erased before it left the tower. */
export async function unvouch({ db }: Tx, wallet_id: number, digest: string): Promise<void> {
  const vouchers = db.deleteFrom("wallet_vouchers");
  await vouchers.where((eb) => eb.and({ wallet_id, digest })).execute();
}

function digestsOf({ after, facts }: TxChange): string[] {
  return facts.kind === "bitcoin" ? [after.hash] : (facts.safe?.executed ?? []);
}

function isCovered({ wallet, facts }: TxChange, covers: Exclude<Cover, "delegated">[]): boolean {
  if (facts.kind === "bitcoin") return true;
  if (facts.safe?.byModule || facts.safe?.changes.length) return false;
  // Anyone can wrap a co-signed call in a transaction that also draws on an allowance.
  if (covers.includes(null)) return true;
  const sent = etherFlow(facts, "from", wallet.handle);
  return (
    sent <= (etherAllowedBy(covers) ?? sent) &&
    [...new Set(facts.transfers.map(({ token }) => token))].every((token) => {
      const allowed = sum(covers.map((cover) => BigInt(cover?.[token] ?? 0)));
      return tokenFlow(facts, "from", wallet.handle, token) <= allowed;
    })
  );
}

/** Undefined if any amount is allowed. Covers that were stored by earlier versions name none. */
function etherAllowedBy(covers: Cover[]): bigint | undefined {
  const amounts = covers.map((cover) => (cover === "delegated" ? undefined : cover?.[ETHER]));
  return amounts.includes(undefined) ? undefined : sum(amounts.map((one) => BigInt(one ?? 0)));
}

/** Undefined unless Belfry co-signed every one of these. */
async function coversOf(db: Db, walletId: number, all: string[]): Promise<Cover[] | undefined> {
  const digests = [...new Set(all)];
  const vouchers = await inBatches(digests, (batch) =>
    db
      .selectFrom("wallet_vouchers")
      .select("tokens")
      .where("wallet_id", "=", walletId)
      .where("digest", "in", batch)
      .execute(),
  );
  if (vouchers.length < digests.length) return undefined;
  return vouchers.map(({ tokens }) =>
    parseColumn(storedCover, tokens ?? "null", "wallet_vouchers.tokens"),
  );
}

/** The ETH that a Safe's executions paid, by what Belfry co-signed. Undefined if that does not say. */
export async function cosignedEther(
  db: Db,
  wallet: Pick<Wallet, "id">,
  { executed, failed }: Pick<SafeActivity, "executed" | "failed">,
): Promise<bigint | undefined> {
  const covers = await coversOf(
    db,
    wallet.id,
    executed.filter((digest) => !failed.includes(digest)),
  );
  return covers && etherAllowedBy(covers);
}

/**
 * The changes that Belfry co-signed: `covered` if they do only what it signed, or `delegated` for a
 * delegate call.
 */
export async function cosignedAmong(
  db: Db,
  all: TxChange[],
): Promise<Map<TxChange, "covered" | "delegated">> {
  const cosigned = new Map<TxChange, "covered" | "delegated">();
  for (const change of all.filter(({ wallet }) => wallet.guarded)) {
    const covers = await coversOf(db, change.wallet.id, digestsOf(change));
    if (!covers?.length) continue;
    const plain = covers.filter((cover) => cover !== "delegated");
    if (plain.length < covers.length) cosigned.set(change, "delegated");
    else if (isCovered(change, plain)) cosigned.set(change, "covered");
  }
  return cosigned;
}

/**
 * Queues deposits for screening in the transaction that records them, so that no coin can miss it.
 */
export async function queueDeposits(tx: Tx, changes: TxChange[], now: Millis): Promise<void> {
  for await (const batch of batches(changes.filter(({ wallet }) => wallet.guarded))) {
    const rows = batch.map(({ after: { wallet_id, network, hash } }) => {
      return { wallet_id, network, hash, state: "unscreened", created_at: now } as const;
    });
    await tx.db
      .insertInto("deposits")
      .values(rows)
      .onConflict((conflict) => conflict.doNothing())
      .execute();
    tx.announce("spends");
  }
}

export const depositsIn = (db: Db) => db.selectFrom("deposits");

export function updateDeposits({ db }: Tx, changes: Updateable<Schema["deposits"]>) {
  return db.updateTable("deposits").set(changes);
}

/** Narrows a query of deposits to those that Belfry did not co-sign itself. */
export function isFromOutside({ not, exists, selectFrom }: ExpressionBuilder<Schema, "deposits">) {
  return not(
    exists(
      selectFrom("wallet_vouchers as own")
        .select("digest")
        .whereRef("own.wallet_id", "=", "deposits.wallet_id")
        .whereRef("own.digest", "=", "deposits.hash"),
    ),
  );
}

export async function relabel({ db }: Tx, walletId: number, label: string): Promise<void> {
  await db.updateTable("wallets").set({ label }).where("id", "=", walletId).execute();
}
