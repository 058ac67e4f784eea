import { BlockTree } from "../../core/chain/follow/blocks.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Coin } from "./selection.ts";

export interface HeldCoin extends Coin {
  /** The rescue or withdrawal that has claimed it. */
  holder: string | null;
  /** The account that a rescue which holds it is for. */
  payer_id: number | null;
}

/** The coins that can be spent now, the largest first. */
export async function coinsOf(db: Db, network: NetworkName): Promise<HeldCoin[]> {
  const height = (await new BlockTree(db, network).tip())?.height ?? 0;
  const spent = db.selectFrom("fee_spends").select("coin").where("network", "=", network);
  const rows = await db
    .selectFrom("fee_deposits")
    .leftJoin("fee_claims", (join) =>
      join
        .on("fee_claims.network", "=", network)
        .onRef("fee_claims.coin", "=", "fee_deposits.coin"),
    )
    .select(["fee_deposits.coin as name", "sats", "holder", "payer_id"])
    .where("fee_deposits.network", "=", network)
    .where("active", "=", 1)
    .where("fee_deposits.coin", "not in", spent.where("active", "=", 1))
    .where("ripe_at", "<=", height)
    .orderBy("sats", "desc")
    .orderBy("name")
    .execute();
  return rows.map((row) => ({ ...row, sats: BigInt(row.sats) }));
}

/** Makes these a holder's only coins. Any other holder loses them. */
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
