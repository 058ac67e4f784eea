// Compares what cold wallets hold with what they held at their checkpoint, plus what the blocks explain.
import { type Selectable, sql } from "kysely";
import { z } from "zod";
import type { EvmClient } from "../../../core/chain/evm-client.ts";
import type { BlockId } from "../../../core/chain/sources/source.ts";
import { lastHeightBefore } from "../../../core/chain/tracker/evm.ts";
import { branchOf } from "../../../core/chain/tracker/status.ts";
import type { Move } from "../../../core/chain/watcher.ts";
import { parseColumn } from "../../../core/store/columns.ts";
import type { Schema } from "../../../core/store/schema.ts";
import { type Context, type Db, type Tx, writeUnderLock } from "../../../core/store/store.ts";
import { sum } from "../../../lib/amounts.ts";
import { groupBy } from "../../../lib/batches.ts";
import { raiseFall } from "../alerts.ts";
import { changeOf, type EvmFacts, feeOf } from "../facts.ts";
import { cosignedEther } from "../guarded.ts";
import type { Details } from "../rules.ts";
import { EVERY_EVM_CHAIN, type Wallet } from "../wallet.ts";
import { factsOf, type WalletTx, walletTransactions } from "../wallet-tx.ts";
import { type Gauge, read } from "./readings.ts";
import { tokenListOf } from "./token-list.ts";

export type Checkpoint = Wallet &
  Pick<Selectable<Schema["wallet_checkpoints"]>, "height" | "rewound_to" | "readings">;

type Readings = Partial<Record<Gauge, bigint>>;

/** One wallet's readings at the height `from`, and at the block that is being compared. */
interface Comparison {
  wallet: Checkpoint;
  from: number;
  before: Readings;
  after: Readings;
}

const storedReadings = z.record(z.string(), z.string().regex(/^\d+$/).transform(BigInt));

/** Gives new cold wallets a checkpoint just before the new blocks, and notes those that a reorg undoes. */
export async function moveCheckpoints(
  { db }: Tx,
  network: string,
  { rewound, connected: [first] }: Move,
  isLight: boolean,
): Promise<void> {
  if (rewound) {
    // In light mode the depth is a guess, which must not reach spends from before the watch.
    const to = isLight
      ? sql<number>`case when first_height > ${rewound.to} then first_height else ${rewound.to} end`
      : rewound.to;
    await db
      .updateTable("wallet_checkpoints")
      .set({ rewound_to: to })
      .where("network", "=", network)
      .where(sql<number>`coalesce(rewound_to, height)`, ">", rewound.to)
      .execute();
  }
  if (!first) return;
  const previous = await lastHeightBefore(db, network, { height: first.height });
  await openCheckpoints({ db }, network, previous ?? first.height);
}

/** For the cold wallets that have none. */
export async function openCheckpoints(
  { db }: Pick<Tx, "db">,
  network: string,
  height: number,
): Promise<void> {
  await sql`insert into wallet_checkpoints (wallet_id, network, height, first_height, readings)
    select id, ${network}, ${sql.lit(height)}, ${sql.lit(height)}, '{}' from wallets
    where cold = 1 and network = ${EVERY_EVM_CHAIN} and not exists (
      select 1 from wallet_checkpoints as own where own.wallet_id = wallets.id and own.network = ${network}
    )`.execute(db);
}

export function checkpointsOn(db: Db, network: string) {
  return db
    .selectFrom("wallet_checkpoints as checkpoint")
    .innerJoin("wallets", "wallets.id", "checkpoint.wallet_id")
    .selectAll("wallets")
    .select(["height", "rewound_to", "readings"])
    .where("checkpoint.network", "=", network)
    .where("cold", "=", 1)
    .where("deleted_at", "is", null);
}

export const startOf = ({ height, rewound_to }: Checkpoint): number => rewound_to ?? height;

/** Without blocks, nothing else shows that a wallet signed, or that a token left it. */
async function lightGauges(db: Db, client: EvmClient, wallet: Wallet): Promise<Gauge[]> {
  const { chosen, wellKnown, used } = await tokenListOf(db, client, [wallet]);
  return ["ether", "nonce", ...chosen, ...wellKnown, ...used];
}

/** Returns the comparisons, and the last reason for which a reading at `block` was refused. */
async function measure(
  db: Db,
  client: EvmClient,
  wallets: Checkpoint[],
  block: BlockId,
  isLight: boolean,
): Promise<[Comparison[], Error | undefined]> {
  const comparisons: Comparison[] = [];
  const questions = [];
  for (const wallet of wallets) {
    const before = parseColumn(storedReadings, wallet.readings, "wallet_checkpoints.readings");
    const comparison: Comparison = { wallet, from: wallet.height, before, after: {} };
    comparisons.push(comparison);
    for (const gauge of isLight ? await lightGauges(db, client, wallet) : ["ether"]) {
      const common = { comparison, account: wallet.handle, gauge };
      if (before[gauge] === undefined || wallet.rewound_to !== null)
        questions.push({ ...common, side: "before", block: startOf(wallet) } as const);
      questions.push({ ...common, side: "after", block: block.hash } as const);
    }
  }
  const readings = await read(client, questions, "block");
  let refusal: Error | undefined;
  for (const [n, { comparison, gauge, side }] of questions.entries()) {
    const reading = readings[n] ?? 0n;
    if (!(reading instanceof Error)) {
      comparison[side][gauge] = reading;
      if (side === "before" && gauge === "ether") comparison.from = startOf(comparison.wallet);
    } else if (side === "after") {
      refusal = reading;
      // It is compared with the same amount next time.
      if (gauge !== "ether") comparison.after[gauge] = comparison.before[gauge];
    }
    // Where the node has pruned the earlier state, a reading from a lost branch is the best there is.
  }
  return [comparisons.filter(({ after }) => after.ether !== undefined), refusal];
}

/** The ETH that is missing, beyond what these transactions account for. */
async function shortfallOf(db: Db, { wallet, before, after }: Comparison, mined: WalletTx[]) {
  if (before.ether === undefined || after.ether === undefined) return 0n;
  const all = mined.map((walletTx) => factsOf(walletTx) as EvmFacts);
  let missing =
    before.ether + sum(all.map((facts) => changeOf(facts, wallet.handle))) - after.ether;
  // A Safe logs that it paid, but not how much. That has rung already, unless Belfry co-signed it.
  for (const { traced, safe } of all) {
    if (traced || !safe || !(safe.byModule || safe.executed.length > 0)) continue;
    const signed = safe.byModule ? undefined : await cosignedEther(db, wallet, safe);
    if (signed === undefined) return 0n;
    missing -= signed;
  }
  // Some chains charge a little more than a receipt says. The wallet's own transaction has rung.
  const fees = sum(all.map((facts) => feeOf(facts, wallet.handle) ?? 0n));
  return missing > fees ? missing : 0n;
}

async function fallOf(
  db: Db,
  comparison: Comparison,
  mined: WalletTx[],
): Promise<Details | undefined> {
  const { ether: _, nonce, ...tokens } = comparison.after;
  const { before } = comparison;
  const missing = await shortfallOf(db, comparison, mined);
  const signed = nonce !== undefined && nonce > (before.nonce ?? nonce);
  const [lost] = Object.entries(tokens).flatMap(([tokenAddress, held = 0n]) => {
    const value = (before[tokenAddress] ?? 0n) - held;
    return value > 0n ? { tokenAddress, value: String(value) } : [];
  });
  if (missing === 0n && !signed && !lost) return undefined;
  return { valueWei: String(missing), signedByWallet: signed, ...lost };
}

/** Brings these wallets' checkpoints up to `block`, and rings for each whose balance fell unexplained. */
export async function compareAt(
  { store, clock }: Context,
  client: EvmClient,
  wallets: Checkpoint[],
  block: BlockId,
  isLight: boolean,
): Promise<void> {
  const network = client.name;
  const [comparisons, refusal] = await measure(store.db, client, wallets, block, isLight);
  async function settle(tx: Tx): Promise<void> {
    if ((await branchOf(tx.db, network, block.hash)) !== "best") return;
    const rows = await walletTransactions(tx.db)
      .where((eb) => eb.and({ network, state: "confirmed" }))
      .where("height", ">", Math.min(...comparisons.map(({ from }) => from)))
      .where("height", "<=", block.height)
      .where(
        "wallet_id",
        "in",
        comparisons.map(({ wallet }) => wallet.id),
      )
      .execute();
    const byWallet = groupBy(rows, ({ wallet_id }) => wallet_id);
    for (const comparison of comparisons) {
      const { wallet, from, after } = comparison;
      const readings = JSON.stringify(after, (_, one) =>
        typeof one === "bigint" ? `${one}` : one,
      );
      const { numUpdatedRows } = await tx.db
        .updateTable("wallet_checkpoints")
        .set({ height: block.height, rewound_to: null, readings })
        .where((eb) => eb.and({ wallet_id: wallet.id, network, height: wallet.height }))
        .where(sql<number>`coalesce(rewound_to, height)`, "=", startOf(wallet))
        .executeTakeFirstOrThrow();
      // It was deleted, made hot or reorged while the node was being asked.
      if (numUpdatedRows === 0n) continue;
      const mined = (byWallet.get(wallet.id) ?? []).filter(({ height }) => (height ?? 0) > from);
      const fall = await fallOf(tx.db, comparison, mined);
      if (!fall) continue;
      const span = { fromBlock: Math.min(from + 1, block.height), toBlock: block.height };
      await raiseFall(tx, wallet, { network, hash: block.hash }, { ...fall, ...span }, clock.now());
    }
  }
  if (comparisons.length > 0) await writeUnderLock(store, settle);
  if (refusal) throw refusal;
}
