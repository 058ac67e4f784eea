import { depthAt, tipHeightOf } from "../../../core/chain/tracker/status.ts";
import type { Db } from "../../../core/store/store.ts";
import { COINBASE_MATURITY } from "../../../lib/bitcoin/consensus.ts";
import { totalOf } from "../../../lib/bitcoin/fees.ts";
import type { Millis } from "../../../lib/clock.ts";
import { feeOf } from "../facts.ts";
import type { Wallet } from "../wallet.ts";
import { factsOf, LIVE_STATES } from "../wallet-tx.ts";

export interface Holding {
  coin: string;
  sats: bigint;
  branch: number;
  position: number;
  /** 0 in the mempool. */
  confirmations: number;
  /** The block that made it. */
  block: { hash: string; height: number; minedAt: Millis } | undefined;
  /** Set while a transaction in the mempool spends it. */
  leaving: boolean;
  spendable: boolean;
  /** Set for a mined reward that no transaction may spend yet. */
  immature: boolean;
}

export type Balance = Record<"confirmed" | "pending" | "spendable" | "total", bigint>;

/** A long history is read in pages, so that no one query stalls the tower. */
const COINS_PER_PAGE = 500;

/** The last coin of the page that follows `after`. Undefined if that page is the last. */
async function endOfPage(db: Db, walletId: number, after: string): Promise<string | undefined> {
  const row = await db
    .selectFrom("wallet_coins")
    .select("coin")
    .where("wallet_id", "=", walletId)
    .where("coin", ">", after)
    .orderBy("coin")
    .limit(1)
    .offset(COINS_PER_PAGE)
    .executeTakeFirst();
  return row?.coin;
}

/** The coins that exist, and that no block has spent: all of them, or those that `txids` made. */
export async function holdingsOf(
  db: Db,
  wallet: Pick<Wallet, "id" | "network" | "handle">,
  txids?: string[],
): Promise<Holding[]> {
  const tip = await tipHeightOf(db, wallet.network);
  const coins = db
    .selectFrom("wallet_coins as own")
    // A cross join fixes SQLite's order. Left to itself, it pairs each coin with every transaction.
    .crossJoin("wallet_transactions as maker")
    .whereRef("maker.hash", "=", "own.txid")
    .whereRef("maker.wallet_id", "=", "own.wallet_id")
    .select(["own.coin", "own.sats", "own.branch", "own.position", "maker.height"])
    .select(["maker.block_hash", "maker.at"])
    // Only a young coin's fate depends on what made it.
    .select((eb) =>
      eb
        .case()
        .when("maker.height", "<=", tip - COINBASE_MATURITY)
        .then(null)
        .else(eb.ref("maker.facts"))
        .end()
        .as("facts"),
    )
    .select((eb) =>
      eb
        .selectFrom("wallet_inputs as input")
        .crossJoin("wallet_transactions as spender")
        .whereRef("spender.hash", "=", "input.txid")
        .whereRef("spender.wallet_id", "=", "input.wallet_id")
        // "confirmed" sorts first.
        .select(({ fn }) => fn.min("spender.state").as("state"))
        .whereRef("input.fingerprint", "=", "own.fingerprint")
        .whereRef("input.wallet_id", "=", "own.wallet_id")
        .whereRef("input.coin", "=", "own.coin")
        .where("spender.state", "in", LIVE_STATES)
        .as("spent"),
    )
    .where("own.wallet_id", "=", wallet.id)
    .$if(txids !== undefined, (query) => query.where("own.txid", "in", txids ?? []))
    .where("maker.state", "in", LIVE_STATES);
  const unspent = (some: typeof coins) =>
    db
      .selectFrom(some.as("coins"))
      .selectAll()
      .where((eb) => eb(eb.fn.coalesce("spent", eb.val("pending")), "=", "pending"))
      .execute();
  const rows: Awaited<ReturnType<typeof unspent>> = [];
  for (let after: string | undefined = ""; after !== undefined; ) {
    const last: string | undefined = txids ? undefined : await endOfPage(db, wallet.id, after);
    const later = after ? coins.where("own.coin", ">", after) : coins;
    for (const row of await unspent(last ? later.where("own.coin", "<=", last) : later))
      rows.push(row);
    after = last;
  }
  return rows.map((row) => {
    const { coin, branch, position, height, block_hash: hash, at: minedAt, spent } = row;
    const facts = row.facts === null ? undefined : factsOf({ facts: row.facts });
    const confirmations = depthAt(tip, height);
    const immature =
      facts?.kind === "bitcoin" && facts.coinbase && confirmations < COINBASE_MATURITY;
    // As Bitcoin Core has it: the wallet's own change is safe to spend, and others' payments once mined.
    const safe =
      confirmations > 0 || (facts !== undefined && feeOf(facts, wallet.handle) !== undefined);
    const leaving = spent !== null;
    return {
      coin,
      sats: BigInt(row.sats),
      branch,
      position,
      confirmations,
      block: hash !== null && height !== null ? { hash, height, minedAt } : undefined,
      leaving,
      spendable: safe && !immature && !leaving,
      immature,
    };
  });
}

export async function scriptOf(
  db: Db,
  wallet: Wallet,
  { branch, position }: Holding,
): Promise<Uint8Array> {
  const query = db.selectFrom("wallet_scripts").select("script");
  return (
    await query
      .where((eb) => eb.and({ wallet_id: wallet.id, branch, position }))
      .executeTakeFirstOrThrow()
  ).script;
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

/** A branch's index after the last address with any payment (`seen`), and with a confirmed one (`mined`). */
export async function nextUnused(
  db: Db,
  wallet_id: number,
  branch: number,
): Promise<{ seen: number; mined: number }> {
  const coins = db
    .selectFrom("wallet_coins as own")
    .select("position")
    .where((eb) => eb.and({ wallet_id, branch }))
    .orderBy("position", "desc")
    .limit(1);
  const mined = coins.where((eb) =>
    eb(
      eb
        .selectFrom("wallet_transactions as maker")
        .select("state")
        .whereRef("maker.hash", "=", "own.txid")
        .whereRef("maker.wallet_id", "=", "own.wallet_id"),
      "=",
      "confirmed",
    ),
  );
  const after = async (query: typeof coins): Promise<number> =>
    ((await query.executeTakeFirst())?.position ?? -1) + 1;
  return { seen: await after(coins), mined: await after(mined) };
}
