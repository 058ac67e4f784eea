import { tipHeightOf } from "../../core/chain/tracker/status.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { selectCoins } from "../../lib/bitcoin/coin-selection.ts";
import { totalOf } from "../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";

/** A confirmed output of the fee wallet. */
export interface Coin {
  /** `txid:vout` */
  name: string;
  sats: bigint;
  /** Which of the wallet's keys it was paid to. Each rotation of the secret adds one, from 0. */
  generation: number;
}

/** The dust limit of P2WPKH, the wallet's address type. */
export const DUST = 294n;

/** With more, a child would be over the 1,000 vB that TRUC allows it. */
export const MAX_COINS = 12;

/** The largest vsize of a transaction with `coins` inputs of this wallet and these output scripts. */
export function sizeOf(coins: number, scriptLengths: number[]): number {
  const outputs = scriptLengths.reduce((sum, length) => sum + 9 + length, 0);
  return 11 + (coins > 252 ? 2 : 0) + 68 * coins + outputs;
}

/** The largest vsize of a CPFP child that spends an anchor and has one change output. */
export function childSize(coins: number): number {
  return sizeOf(coins, [22]) + 42;
}

/** The highest fee that a child can pay from these coins, leaving enough for its one output. */
export function spendable(coins: Coin[]): bigint {
  const total = totalOf(coins);
  return total > DUST ? total - DUST : 0n;
}

/**
 * The coins for a CPFP child, in the order in which to add them as its fee rises. It keeps those
 * that it `holds`, or each replacement would tie up another coin. Taking the smallest coin that
 * covers the whole budget leaves the most for other rescues.
 */
export function selectChildCoins(holds: Coin[], free: Coin[], budget: bigint): Coin[] {
  const largestFirst = free.toSorted((a, b) => Number(b.sats - a.sats));
  const isEnough = (coins: Coin[]): boolean => coins.length > 0 && spendable(coins) >= budget;
  return selectCoins(holds, largestFirst, MAX_COINS, isEnough);
}

export interface HeldCoin extends Coin {
  /** The rescue or withdrawal that has claimed it. */
  holder: string | null;
  /** The account whose rescue holds it. */
  payer_id: number | null;
}

/** The coins that can be spent now, the largest first. */
export async function coinsOf(db: Db, network: NetworkName): Promise<HeldCoin[]> {
  const height = await tipHeightOf(db, network);
  const spent = db.selectFrom("fee_spends").select("coin").where("network", "=", network);
  const rows = await db
    .selectFrom("fee_deposits")
    .leftJoin("fee_claims", (join) =>
      join
        .on("fee_claims.network", "=", network)
        .onRef("fee_claims.coin", "=", "fee_deposits.coin"),
    )
    .select(["fee_deposits.coin as name", "sats", "generation", "holder", "payer_id"])
    .where("fee_deposits.network", "=", network)
    .where("active", "=", 1)
    .where("fee_deposits.coin", "not in", spent.where("active", "=", 1))
    .where("ripe_at", "<=", height)
    .orderBy("sats", "desc")
    .orderBy("name")
    .execute();
  return rows.map((row) => ({ ...row, sats: BigInt(row.sats) }));
}

/** Replaces a holder's claims with these coins, taking them from any other holder. */
export async function claim(
  tx: Tx,
  network: NetworkName,
  holder: string,
  coins: Coin[],
  payer_id: number | null = null,
): Promise<void> {
  await release(tx, holder);
  if (coins.length === 0) return;
  const rows = coins.map(({ name }) => ({ network, coin: name, holder, payer_id }));
  await tx.db
    .insertInto("fee_claims")
    .values(rows)
    .onConflict((conflict) =>
      conflict.columns(["network", "coin"]).doUpdateSet({ holder, payer_id }),
    )
    .execute();
}

export async function release(tx: Tx, holder: string): Promise<void> {
  await tx.db.deleteFrom("fee_claims").where("holder", "=", holder).execute();
}

/** What an account may still spend. Undefined for the tower's owner, whose wallet it is. */
export async function allowanceOf(
  db: Db,
  accountId: number,
  network: NetworkName,
): Promise<bigint | undefined> {
  const { is_owner, remaining } = await db
    .selectFrom("accounts")
    .leftJoin("fee_allowances", (join) =>
      join.onRef("account_id", "=", "accounts.id").on("network", "=", network),
    )
    .select(["is_owner", "remaining"])
    .where("id", "=", accountId)
    .executeTakeFirstOrThrow();
  return is_owner ? undefined : BigInt(remaining ?? 0);
}

export async function drawAllowance(
  tx: Tx,
  accountId: number,
  network: NetworkName,
  sats: bigint,
): Promise<void> {
  await tx.db
    .updateTable("fee_allowances")
    .set((eb) => ({ remaining: eb("remaining", "-", Number(sats)) }))
    .where((eb) => eb.and({ account_id: accountId, network }))
    .execute();
}
