import type { Selectable } from "kysely";
import type { Broadcaster } from "../../core/chain/broadcaster.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import type { Schema } from "../../core/store/schema.ts";
import {
  asBuffer,
  type Context,
  type Db,
  readSetting,
  type Tx,
  takeLock,
  writeSetting,
} from "../../core/store/store.ts";
import { larger } from "../../lib/amounts.ts";
import { scriptOf } from "../../lib/bitcoin/addresses.ts";
import { selectCoins } from "../../lib/bitcoin/coin-selection.ts";
import { feeAt, replacementFee, totalOf } from "../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { outpointName, parseWhole } from "../../lib/bitcoin/transaction.ts";
import { MINUTE, type Millis, steadyNow } from "../../lib/clock.ts";
import { counted } from "../../lib/text.ts";
import { type Coin, claim, coinsOf, DUST, type HeldCoin, release, sizeOf } from "./coins.ts";
import type { FeeKey } from "./key.ts";

/** The holder of a pending withdrawal's coins. A network has one at a time. */
export const withdrawalHolder = (network: NetworkName): string => `withdrawal on ${network}`;

const rateSetting = (network: NetworkName): string => `fee rate:${network}`;

/** In sat/vB, used until there is an estimate. */
const FALLBACK_RATE = 2;

/** The highest dust limit of any address type. */
const MIN_PAYMENT = 546n;

const MAX_INPUTS = 500;

export type Withdrawal = Selectable<Schema["fee_withdrawals"]>;

export interface WithdrawalRequest {
  address: string;
  /** By default, all that no rescue holds. */
  amount?: bigint | undefined;
  feeRate?: number | undefined;
  replace?: boolean | undefined;
  /** With `replace` and no `amount`: pay what the pending one pays. */
  keepAmount?: boolean | undefined;
}

/** A network's latest withdrawal. It is pending for as long as all its coins are unspent. */
export async function latestWithdrawal(db: Db, network: NetworkName, coins: HeldCoin[]) {
  const query = db.selectFrom("fee_withdrawals").selectAll().where("network", "=", network);
  const row = await query.orderBy("id", "desc").executeTakeFirst();
  if (!row) return undefined;
  const { spends, vsize, outputs } = parseWhole(asBuffer(row.raw));
  const held = new Set(
    coins.filter(({ holder }) => holder === withdrawalHolder(network)).map(({ name }) => name),
  );
  const pending = spends.every((point) => held.has(outpointName(point)));
  return { ...row, vsize, pending, hasChange: outputs.length > 1 };
}

export type Draft = Pick<Withdrawal, "network" | "txid" | "raw" | "address" | "sats" | "fee">;

/** Signs a withdrawal, and stores nothing. */
export async function draftWithdrawal(
  db: Db,
  key: FeeKey,
  order: WithdrawalRequest,
): Promise<{ draft: Draft; coins: Coin[] }> {
  const { network } = key;
  const holder = withdrawalHolder(network);
  const script = await scriptOf(order.address, network);
  if (!script) throw new Refusal(400, `address: is not an address on ${network}`);
  const all = await coinsOf(db, network);
  const latest = await latestWithdrawal(db, network, all);
  const before = latest?.pending ? latest : undefined;
  if (before && !order.replace) {
    throw new Refusal(409, `Withdrawal ${before.txid} has yet to confirm. Wait, or replace it.`);
  }
  const kept = order.keepAmount && order.amount === undefined ? before : undefined;
  // One without change pays its higher fee from its amount, and takes no more coins.
  const amount = kept?.hasChange ? BigInt(kept.sats) : order.amount;
  const rate =
    order.feeRate ?? Number((await readSetting(db, rateSetting(network))) ?? FALLBACK_RATE);
  const outputSizes = amount === undefined ? [script.length] : [script.length, key.script.length];
  const leftOf = (coins: Coin[]): bigint => {
    const vsize = sizeOf(coins.length, outputSizes);
    const least = before ? replacementFee({ ...before, fee: BigInt(before.fee) }, vsize) : 0n;
    return totalOf(coins) - larger(feeAt(rate, vsize), least);
  };
  // A replacement spends the same coins, so that only one of the two can confirm.
  const held = all.filter((coin) => before && coin.holder === holder);
  const free = all.filter((coin) => !coin.holder || (!before && coin.holder === holder));
  const coins = selectCoins(
    held,
    kept && !kept.hasChange ? [] : free,
    MAX_INPUTS,
    (some) => amount !== undefined && leftOf(some) >= amount,
  );
  const left = leftOf(coins);
  const sats = amount ?? left;
  if (sats > left || left < MIN_PAYMENT) {
    const most = counted(larger(left, 0n), "sat");
    throw new Refusal(
      409,
      `The fee wallet has ${most} to spare after the fee, which is not enough.`,
    );
  }
  if (sats < MIN_PAYMENT) throw new Refusal(400, `amount: must be at least ${MIN_PAYMENT} sats`);
  const change = left - sats >= DUST ? [{ sats: left - sats, script: key.script }] : [];
  const { txid, raw, outputs } = await key.sign({
    version: 2,
    coins,
    outputs: [{ sats, script }, ...change],
  });
  const fee = Number(totalOf(coins) - totalOf(outputs));
  return { draft: { network, txid, raw, address: order.address, sats: Number(sats), fee }, coins };
}

/** Signs and stores a withdrawal, for the network's leader to send. */
export async function withdraw(
  tx: Tx,
  key: FeeKey,
  order: WithdrawalRequest,
  now: Millis,
): Promise<Withdrawal> {
  await takeLock(tx, "events");
  const { draft, coins } = await draftWithdrawal(tx.db, key, order);
  await claim(tx, key.network, withdrawalHolder(key.network), coins);
  tx.announce("rescues");
  const insert = tx.db.insertInto("fee_withdrawals").values({ ...draft, created_at: now });
  return insert.returningAll().executeTakeFirstOrThrow();
}

/**
 * Rebroadcasts the pending withdrawal until it confirms, and stores a fee estimate for the next
 * one.
 */
export function withdrawalLoop(
  context: Context,
  network: NetworkName,
  broadcaster: Broadcaster,
): Loop {
  const { store, clock, signal } = context;
  let tried = { id: 0, at: 0 };
  let estimatedAt: Millis | undefined;

  async function settle(tx: Tx): Promise<void> {
    await takeLock(tx, "events");
    const latest = await latestWithdrawal(tx.db, network, await coinsOf(tx.db, network));
    if (!latest?.pending) await release(tx, withdrawalHolder(network));
  }

  const loop = new Loop(context, {
    purpose: `withdraw from the fee wallet on ${network}`,
    period: () => MINUTE,
    async step() {
      const coins = await coinsOf(store.db, network);
      const latest = await latestWithdrawal(store.db, network, coins);
      const pause = latest?.error === null ? 10 * MINUTE : MINUTE / 2;
      if (latest?.pending && (tried.id !== latest.id || steadyNow(clock) - tried.at >= pause)) {
        const reception = await broadcaster.broadcast({
          txid: latest.txid,
          raw: asBuffer(latest.raw),
        });
        const outcome =
          reception === "accepted"
            ? { sent_at: clock.now(), error: null }
            : { error: reception.reason };
        await store.write(({ db }) =>
          db.updateTable("fee_withdrawals").set(outcome).where("id", "=", latest.id).execute(),
        );
        tried = { id: latest.id, at: steadyNow(clock) };
      }
      // Its spent coins keep their claims, so that it is pending again after a reorg.
      if (!latest?.pending && coins.some(({ holder }) => holder === withdrawalHolder(network)))
        await store.write(settle);
      // Just after a start, a limited source has more urgent things to answer.
      const isStored = async () =>
        (await readSetting(store.db, rateSetting(network))) !== undefined;
      estimatedAt ??= broadcaster.isLimited && (await isStored()) ? steadyNow(clock) : -Infinity;
      if (coins.length === 0 || steadyNow(clock) - estimatedAt < 10 * MINUTE) return;
      estimatedAt = steadyNow(clock);
      const rate = await broadcaster.estimate("spare");
      if (rate)
        await store.write((tx) =>
          writeSetting(tx, rateSetting(network), String(Math.max(rate, 1))),
        );
    },
  });
  store.on("rescues", signal, loop.wake);
  return loop;
}
