import type { Signed } from "../../core/chain/broadcaster.ts";
import type { Tx } from "../../core/store/store.ts";
import { larger, smaller } from "../../lib/amounts.ts";
import { totalOf } from "../../lib/bitcoin/fees.ts";
import {
  allowanceOf,
  type Coin,
  claim,
  coinsOf,
  drawAllowance,
  type FeeKey,
  selectChildCoins,
  spendable,
} from "../fee-wallet/index.ts";
import { type Bid, type ChildBid, nextBid, type Position } from "./bid.ts";
import { type Entry, type Offer, offerOf, type Stake } from "./entry.ts";
import type { Rung } from "./ladder.ts";

const TRUC = 3;

/** What a race knows that the database does not. */
export interface Market
  extends Pick<Position<Rung>, "ladder" | "rival" | "estimate" | "floor" | "progress"> {
  /** The highest-fee rung that is in a mempool, whoever sent it. */
  seen: Rung | undefined;
  height: number;
}

export interface Attempt extends Bid<Rung> {
  offer: Offer;
  signedChild: Signed | undefined;
}

/** Under TRUC, a rescue can have no child while it is itself the child of an unconfirmed trigger. */
export function mayHaveChild(stake: Stake, rung: Rung): boolean {
  return rung.version !== TRUC || stake.trigger_height !== null;
}

/**
 * Decides the next attempt, signs its child and stores it. Claims and allowances change in the same
 * transaction, and nothing is sent before that commits, so no crash or rival leader can overspend.
 */
export async function makeOffer(
  tx: Tx,
  key: FeeKey,
  entry: Entry,
  market: Market,
): Promise<Attempt> {
  const { stake, holder } = entry;
  const { ladder, seen, height } = market;
  const last = offerOf(stake);
  // A rung that no source accepted need not be outbid.
  const out = last?.child || last?.rung === stake.accepted_txid;
  const sent = ladder.find(({ txid }) => out && txid === last?.rung);
  const standing = ladder.findLast((rung) => rung === sent || rung === seen);
  const { budget, coins } = await meansOf(tx, entry, last, ladder.at(-1) as Rung);
  const kept = standing && standing === sent && last?.child && keptChild(last.child, coins);
  const child = kept && mayHaveChild(stake, standing) ? kept : undefined;
  const passedOver = stake.trigger_height !== null && height > (last?.child?.height ?? height);
  const bid = nextBid({ ...market, standing, child, passedOver, budget, coins });

  const { rung, rate } = bid;
  const offer: Offer = {
    trigger: stake.trigger,
    rung: rung.txid,
    fee: String(rung.fee + (bid.child?.fee ?? 0n)),
    rate,
  };
  if (bid.child)
    offer.child = bid.child === child ? last?.child : await signChild(key, rung, bid.child, height);
  const committed = larger(BigInt(stake.committed), bid.child?.fee ?? 0n);
  if (JSON.stringify(offer) !== stake.offer || bid.child) {
    await claim(tx, stake.network, holder, bid.child?.coins ?? [], stake.payer_id);
    await drawAllowance(tx, stake.payer_id, stake.network, committed - BigInt(stake.committed));
    await entry.amend({ offer: JSON.stringify(offer), committed: Number(committed) });
  }
  const signedChild = offer.child && {
    txid: offer.child.txid,
    raw: Buffer.from(offer.child.hex, "hex"),
  };
  return { ...bid, offer, signedChild };
}

/** What a child may pay, and from which coins. */
async function meansOf(
  tx: Tx,
  { stake, holder }: Entry,
  last: Offer | undefined,
  top: Rung,
): Promise<{ budget: bigint; coins: Coin[] }> {
  if (!top.anchor || !mayHaveChild(stake, top)) return { budget: 0n, coins: [] };
  const allowance = await allowanceOf(tx.db, stake.payer_id, stake.network);
  const whole = BigInt(stake.budget);
  const budget =
    allowance === undefined ? whole : smaller(whole, allowance + BigInt(stake.committed));
  const all = await coinsOf(tx.db, stake.network);
  const open = all.filter((coin) => coin.holder === null || coin.holder === holder);
  const holds = (last?.child?.coins ?? []).flatMap(
    (name) => open.find((coin) => coin.name === name) ?? [],
  );
  const free = open.filter((coin) => !holds.includes(coin));
  const coins = selectChildCoins(holds, free, budget);
  if (allowance !== undefined || spendable(coins) >= budget) return { budget, coins };
  // The wallet is the owner's, so another account's rescue gives way to theirs.
  const lent = all.filter(({ payer_id }) => payer_id !== null && payer_id !== stake.payer_id);
  return { budget, coins: selectChildCoins(holds, [...free, ...lent], budget) };
}

/** Our last child, unless it has lost a coin. */
function keptChild(child: NonNullable<Offer["child"]>, coins: Coin[]): ChildBid | undefined {
  if (!child.coins.every((name, n) => coins[n]?.name === name)) return undefined;
  return { fee: BigInt(child.fee), vsize: child.vsize, coins: coins.slice(0, child.coins.length) };
}

async function signChild(
  key: FeeKey,
  parent: Rung,
  { fee, vsize, coins }: ChildBid,
  height: number,
): Promise<Offer["child"]> {
  const anchor = parent.anchor && { ...parent.anchor, txid: parent.txid };
  const change = { sats: totalOf(coins) + (anchor?.sats ?? 0n) - fee, script: key.script };
  const version = parent.version === TRUC ? TRUC : 2;
  const { txid, raw } = await key.sign({ version, anchor, coins, outputs: [change] });
  return {
    txid,
    hex: raw.toString("hex"),
    fee: String(fee),
    vsize,
    coins: coins.map(({ name }) => name),
    height,
  };
}
