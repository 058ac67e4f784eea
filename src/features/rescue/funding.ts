import { Loop } from "../../core/scheduler/loop.ts";
import { type Context, type Db, type Tx, takeLock } from "../../core/store/store.ts";
import { smaller } from "../../lib/amounts.ts";
import { totalOf } from "../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { MINUTE, type Millis } from "../../lib/clock.ts";
import { counted } from "../../lib/text.ts";
import {
  allowanceOf,
  type Coin,
  coinsOf,
  DUST,
  selectChildCoins,
  spendable,
  withdrawalHolder,
} from "../fee-wallet/index.ts";
import { announceRescue } from "./announcements.ts";
import { ENDED, type Rescue } from "./jobs.ts";

export interface Need {
  budget: bigint;
  payerId: number;
}

/** Why a rescue could not have its whole budget, and the sats that the fee wallet lacks for it. */
interface Cover {
  shortfall: string | null;
  missing: bigint;
  /** How many coins its child would spend. */
  coins: number;
}

/**
 * How each rescue would be covered if all were needed at once. Those that come first are served
 * first. A payer without an entry in `allowances` has no limit.
 */
export function coversOf(needs: Need[], coins: Coin[], allowances: Map<number, bigint>): Cover[] {
  const left = new Map(allowances);
  let free = coins;
  return needs.map(({ budget, payerId }) => {
    const allowed = smaller(budget, left.get(payerId) ?? budget);
    if (left.has(payerId)) left.set(payerId, (left.get(payerId) ?? 0n) - allowed);
    const taken = allowed > 0n ? selectChildCoins([], free, allowed) : [];
    free = free.filter((coin) => !taken.includes(coin));
    const missing = spendable(taken) >= allowed ? 0n : allowed + DUST - totalOf(taken);
    const whole = `its budget of ${counted(budget, "sat")}`;
    const shortfall =
      allowed < budget
        ? `Its account's allowance does not cover ${whole}. The tower's owner can raise it.`
        : `The fee wallet has no confirmed coins to spare for ${whole}. Each rescue needs coins of its own.`;
    return {
      shortfall: allowed < budget || missing > 0n ? shortfall : null,
      missing,
      coins: Math.max(taken.length, 1),
    };
  });
}

/** The rescues that may need the fee wallet, in the order in which it serves them. */
async function claimantsOf(db: Db, network: NetworkName) {
  const rescues = await db
    .selectFrom("rescues")
    .innerJoin("accounts", "accounts.id", "payer_id")
    .selectAll("rescues")
    .select((eb) =>
      eb
        .selectFrom("rescue_jobs")
        .select("state")
        .whereRef("rescue_id", "=", "rescues.id")
        .orderBy("rescue_jobs.id", "desc")
        .limit(1)
        .as("state"),
    )
    .where((eb) => eb.and({ network, anchored: 1 }))
    .orderBy("is_owner", "desc")
    .orderBy("rescues.id")
    .execute();
  return rescues.map((rescue) => {
    const { budget, payer_id, state } = rescue;
    const need = {
      budget: state && ENDED.includes(state) ? 0n : BigInt(budget),
      payerId: payer_id,
    };
    return { ...rescue, need };
  });
}

async function coversOn(db: Db, network: NetworkName, needs: Need[]): Promise<Cover[]> {
  const allowances = new Map<number, bigint>();
  for (const payerId of new Set(needs.map((need) => need.payerId))) {
    const allowance = await allowanceOf(db, payerId, network);
    if (allowance !== undefined) allowances.set(payerId, allowance);
  }
  const coins = (await coinsOf(db, network)).filter(
    ({ holder }) => holder !== withdrawalHolder(network),
  );
  return coversOf(needs, coins, allowances);
}

/** The shortfalls of other needs, once every armed rescue has been served. */
export async function shortfallsBehindRescues(
  db: Db,
  network: NetworkName,
  needs: Need[],
): Promise<(string | null)[]> {
  const ahead = (await claimantsOf(db, network)).map(({ need }) => need);
  const covers = await coversOn(db, network, [...ahead, ...needs]);
  return covers.slice(ahead.length).map(({ shortfall }) => shortfall);
}

/** By rescue, how many coins its child would spend. Each makes it larger, and so lowers its ceiling. */
export async function childCoinsOn(db: Db, network: NetworkName): Promise<Map<number, number>> {
  const rescues = await claimantsOf(db, network);
  const covers = await coversOn(
    db,
    network,
    rescues.map(({ need }) => need),
  );
  return new Map(rescues.map(({ id }, n) => [id, covers[n]?.coins ?? 1]));
}

/** The coins that the fee wallet lacks for every armed rescue and these other needs, in sats. */
export async function missingCoins(db: Db, network: NetworkName, needs: Need[]): Promise<bigint[]> {
  const rescues = (await claimantsOf(db, network)).map(({ need }) => need);
  const covers = await coversOn(db, network, [...rescues, ...needs]);
  return covers.map(({ missing }) => missing).filter((sats) => sats > 0n);
}

/** The rescues whose shortfall is not what is stored, each with the true one. */
async function staleShortfalls(db: Db, network: NetworkName): Promise<[Rescue, string | null][]> {
  const rescues = await claimantsOf(db, network);
  if (rescues.length === 0) return [];
  const needs = rescues.map(({ need }) => need);
  const found = (await coversOn(db, network, needs)).map(({ shortfall }) => shortfall);
  // A rescue that is racing raises its own warnings, and has drawn on its allowance already.
  return rescues.flatMap((rescue, n): [Rescue, string | null][] =>
    rescue.state === "racing" || rescue.shortfall === found[n] ? [] : [[rescue, found[n] ?? null]],
  );
}

/** Warns of each rescue that the fee wallet has ceased to cover. */
export async function reviewFunding(tx: Tx, network: NetworkName, now: Millis): Promise<void> {
  await takeLock(tx, "events");
  for (const [rescue, shortfall] of await staleShortfalls(tx.db, network)) {
    await tx.db.updateTable("rescues").set({ shortfall }).where("id", "=", rescue.id).execute();
    if (shortfall === null || rescue.shortfall !== null) continue;
    const data = { budget: String(rescue.budget) };
    await announceRescue(tx, rescue, { type: "rescue.underfunded", words: shortfall, data }, now);
  }
}

export function fundingLoop(context: Context, network: NetworkName): Loop {
  const { store, clock } = context;
  return new Loop(context, {
    purpose: `check the fee wallet on ${network}`,
    period: () => MINUTE,
    async step() {
      if ((await staleShortfalls(store.db, network)).length === 0) return;
      await store.write((tx) => reviewFunding(tx, network, clock.now()));
    },
  });
}
