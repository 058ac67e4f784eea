import { COINBASE_MATURITY } from "../../bitcoin/consensus.ts";
import { totalOf } from "../../bitcoin/fees.ts";
import { BlockTree } from "../../chain/blocks.ts";
import type { Db } from "../../store/store.ts";
import { factsOf, STANDING } from "../entry.ts";
import { feeOf } from "../facts.ts";
import type { Wallet } from "../wallet.ts";

export interface Holding {
  coin: string;
  sats: bigint;
  script: Uint8Array;
  branch: number;
  position: number;
  /** 0 in the mempool. */
  confirmations: number;
  /** Set while a transaction in the mempool spends it. */
  leaving: boolean;
  spendable: boolean;
  /** Set for a mined reward that no transaction may spend yet. */
  immature: boolean;
}

export type Balance = Record<"confirmed" | "pending" | "spendable" | "total", bigint>;

/** The coins that exist, and that no block has spent: all of them, or those that `txids` made. */
export async function holdingsOf(
  db: Db,
  wallet: Pick<Wallet, "id" | "network" | "handle">,
  txids?: string[],
): Promise<Holding[]> {
  const coins = db
    .selectFrom("wallet_coins as own")
    .innerJoin("wallet_transactions as maker", (join) =>
      join.onRef("maker.hash", "=", "own.txid").onRef("maker.wallet_id", "=", "own.wallet_id"),
    )
    .innerJoin("wallet_scripts as slot", (join) =>
      join
        .onRef("slot.wallet_id", "=", "own.wallet_id")
        .onRef("slot.branch", "=", "own.branch")
        .onRef("slot.position", "=", "own.position"),
    )
    .select([
      "own.coin",
      "own.sats",
      "own.branch",
      "own.position",
      "slot.script",
      "maker.height",
      "maker.facts",
    ])
    .select((eb) =>
      eb
        .selectFrom("wallet_inputs as input")
        .innerJoin("wallet_transactions as spender", (join) =>
          join
            .onRef("spender.hash", "=", "input.txid")
            .onRef("spender.wallet_id", "=", "input.wallet_id"),
        )
        // "confirmed" sorts first.
        .select(({ fn }) => fn.min("spender.state").as("state"))
        .whereRef("input.fingerprint", "=", "own.fingerprint")
        .whereRef("input.wallet_id", "=", "own.wallet_id")
        .whereRef("input.coin", "=", "own.coin")
        .where("spender.state", "in", STANDING)
        .as("spent"),
    )
    .where("own.wallet_id", "=", wallet.id)
    .$if(txids !== undefined, (query) => query.where("own.txid", "in", txids ?? []))
    .where("maker.state", "in", STANDING);
  const rows = await db
    .selectFrom(coins.as("coins"))
    .selectAll()
    .where((eb) => eb(eb.fn.coalesce("spent", eb.val("pending")), "=", "pending"))
    .orderBy("coin")
    .execute();
  const tip = (await new BlockTree(db, wallet.network).tip())?.height ?? 0;
  return rows.map((row) => {
    const { coin, script, branch, position, height, spent } = row;
    const facts = factsOf(row);
    const confirmations = height === null ? 0 : Math.max(tip - height + 1, 1);
    // As Bitcoin Core has it: the wallet's own change is safe to spend, and others' payments once mined.
    const needed =
      facts.kind === "bitcoin" && facts.coinbase
        ? COINBASE_MATURITY
        : feeOf(facts, wallet.handle) === undefined
          ? 1
          : 0;
    const leaving = spent !== null;
    return {
      coin,
      sats: BigInt(row.sats),
      script,
      branch,
      position,
      confirmations,
      leaving,
      spendable: !leaving && confirmations >= needed,
      immature: needed === COINBASE_MATURITY && confirmations < needed,
    };
  });
}

/** `pending` is what the mempool would change, and so is negative while a spend waits. */
export function balanceOf(holdings: Holding[]): Balance {
  const of = (which: (holding: Holding) => boolean): bigint => totalOf(holdings.filter(which));
  const [confirmed, total] = [
    of(({ confirmations }) => confirmations > 0),
    of(({ leaving }) => !leaving),
  ];
  return {
    confirmed,
    pending: total - confirmed,
    spendable: of(({ spendable }) => spendable),
    total,
  };
}
