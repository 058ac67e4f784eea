// An EVM wallet's past balances. Each point is worked out once, when the wallet is next looked at.
import type { Selectable } from "kysely";
import type { EvmClient } from "../../../core/chain/evm-client.ts";
import type { BlockId } from "../../../core/chain/sources/source.ts";
import { lastHeightBefore } from "../../../core/chain/tracker/evm.ts";
import { branchOf } from "../../../core/chain/tracker/status.ts";
import type { Move } from "../../../core/chain/watcher.ts";
import type { Schema } from "../../../core/store/schema.ts";
import { type Db, type Tx, writeUnderLock } from "../../../core/store/store.ts";
import { larger, sum } from "../../../lib/amounts.ts";
import { batches, groupBy } from "../../../lib/batches.ts";
import type { Millis } from "../../../lib/clock.ts";
import { changeOf } from "../facts.ts";
import type { WalletParts } from "../parts.ts";
import { type Wallet, walletsById } from "../wallet.ts";
import { factsOf, type WalletTx } from "../wallet-tx.ts";
import { read } from "./readings.ts";

export const MOST_POINTS = 500;

/** The node is asked for the first new point and this many of the latest. The rest are worked out. */
const MOST_ASKED = 50;

export type Mined = Pick<WalletTx, "at" | "facts" | "height">;

type Point = Omit<Selectable<Schema["wallet_balances"]>, "wallet_id" | "network">;

export async function rewindPlots({ db }: Tx, network: string, { rewound }: Move): Promise<void> {
  if (!rewound) return;
  const query = db.deleteFrom("wallet_balances").where("network", "=", network);
  await query.where("height", ">", rewound.to).execute();
}

/** The last block from before the watch began, as far as that is still known. */
async function openingOf(db: Db, wallet: Wallet, network: string, tip: BlockId, mined: Mined[]) {
  const height = await lastHeightBefore(db, network, { time: wallet.created_at });
  const first = mined.at(-1);
  const latest = first ? (first.height ?? 0) - 1 : tip.height;
  // With more transactions than are plotted, it opens just before the first of those.
  if (first && mined.length >= MOST_POINTS) return { height: latest, at: first.at - 1 };
  const at = Math.min(wallet.created_at, first ? first.at - 1 : wallet.created_at);
  return { height: Math.min(height ?? latest, latest), at };
}

/** `mined` are its latest transactions, the newest first, and `present` is its balance at `tip`. */
export async function plotOf(
  { store, clock }: WalletParts,
  client: EvmClient,
  wallet: Wallet,
  { tip, present, mined: all }: { tip: BlockId; present: bigint; mined: Mined[] },
): Promise<{ at: Millis; confirmed: string }[]> {
  const own = { wallet_id: wallet.id, network: client.name };
  const mined = all.filter(({ height }) => (height ?? 0) <= tip.height);
  const stored = await store.db
    .selectFrom("wallet_balances")
    .select(["height", "at", "wei"])
    .where((eb) => eb.and(own))
    .where("height", "<=", tip.height)
    .orderBy("height", "desc")
    .limit(MOST_POINTS)
    .execute();
  const points: Point[] = stored.reverse();
  const last = points.at(-1);
  const start = last ?? (await openingOf(store.db, wallet, client.name, tip, mined));
  const newer = mined.filter(({ height }) => (height ?? 0) > start.height).reverse();
  const steps = [...groupBy(newer, ({ height }) => height ?? 0)].map(([height, some]) => ({
    height,
    at: (some[0] as Mined).at,
    change: sum(some.map((one) => changeOf(factsOf(one), wallet.handle))),
  }));
  if (!last) steps.unshift({ height: start.height, at: start.at, change: 0n });

  const asked = steps.filter((_, n) => n === 0 || n >= steps.length - MOST_ASKED);
  const questions = asked.map(({ height }) => ({
    account: wallet.handle,
    gauge: "ether",
    block: height,
  }));
  const readings = await read(client, questions, "spare");
  const known = points.length;
  function plot(height: number, at: Millis, wei: bigint): void {
    // Blocks' clocks and ours differ, and two blocks can share a second.
    points.push({
      height,
      at: Math.max(at, (points.at(-1)?.at ?? 0) + 1),
      wei: String(larger(wei, 0n)),
    });
  }
  // A node that has pruned a state declines, and the transactions then have to do.
  let balance = last ? BigInt(last.wei) : present - sum(steps.map(({ change }) => change));
  for (const step of steps) {
    const reading = step.height === tip.height ? present : readings[asked.indexOf(step)];
    balance = typeof reading === "bigint" ? reading : balance + step.change;
    plot(step.height, step.at, balance);
  }
  if (balance !== present && (points.at(-1)?.height ?? 0) < tip.height)
    plot(tip.height, clock.now(), present);

  if (points.length > known) {
    await writeUnderLock(store, async ({ db }) => {
      const isWatched = (await walletsById(db, [wallet.id])).size > 0;
      if (!isWatched || (await branchOf(db, client.name, tip.hash)) !== "best") return;
      for await (const batch of batches(points.slice(known))) {
        await db
          .insertInto("wallet_balances")
          .values(batch.map((point) => ({ ...own, ...point })))
          .onConflict((conflict) => conflict.doNothing())
          .execute();
      }
    });
  }
  return points.slice(-MOST_POINTS).map(({ at, wei }) => ({ at, confirmed: wei }));
}
