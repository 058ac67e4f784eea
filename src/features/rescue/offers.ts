import type { Signed } from "../../core/chain/broadcaster.ts";
import type { Tx } from "../../core/store/store.ts";
import { larger, smaller } from "../../lib/amounts.ts";
import { totalOf } from "../../lib/bitcoin/fees.ts";
import { TRUC } from "../../lib/bitcoin/standardness.ts";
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
import type { Rung } from "./ladder.ts";
import { type Offer, offerOf, type RaceRecord, type RaceTerms } from "./race-record.ts";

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
  /** Set if it could have no child when it was made, because its trigger was unconfirmed. */
  awaitsTrigger: boolean;
}

/** Under TRUC, a rescue can have no child while it is itself the child of an unconfirmed trigger. */
function mayHaveChild(terms: RaceTerms, rung: Rung): boolean {
  return rung.version !== TRUC || terms.trigger_height !== null;
}

/**
 * Decides the next attempt, signs its child and stores it. Claims and allowances change in the same
 * transaction, and nothing is sent before that commits, so no crash or rival leader can overspend.
 */
export async function makeOffer(
  tx: Tx,
  key: FeeKey,
  raceRecord: RaceRecord,
  market: Market,
): Promise<Attempt> {
  const { terms, holder } = raceRecord;
  const { ladder, seen, height } = market;
  const last = offerOf(terms);
  // A rung that no source accepted need not be outbid.
  const out = last?.child || last?.rung === terms.accepted_txid;
  const sent = ladder.find(({ txid }) => out && txid === last?.rung);
  const liveRung = ladder.findLast((rung) => rung === sent || rung === seen);
  const { budget, coins } = await meansOf(tx, raceRecord, last, ladder.at(-1) as Rung);
  const kept = liveRung && liveRung === sent && last?.child && keptChild(last.child, coins);
  const child = kept && mayHaveChild(terms, liveRung) ? kept : undefined;
  const passedOver = terms.trigger_height !== null && height > (last?.child?.height ?? height);
  const bid = nextBid({ ...market, liveRung, child, passedOver, budget, coins });

  const { rung, rate } = bid;
  const offer: Offer = {
    trigger: terms.trigger,
    rung: rung.txid,
    fee: String(rung.fee + (bid.child?.fee ?? 0n)),
    rate,
  };
  if (bid.child)
    offer.child = bid.child === child ? last?.child : await signChild(key, rung, bid.child, height);
  const committed = larger(BigInt(terms.committed), bid.child?.fee ?? 0n);
  if (JSON.stringify(offer) !== terms.offer || bid.child) {
    await claim(tx, terms.network, holder, bid.child?.coins ?? [], terms.payer_id);
    await drawAllowance(tx, terms.payer_id, terms.network, committed - BigInt(terms.committed));
    await raceRecord.amend({ offer: JSON.stringify(offer), committed: Number(committed) });
  }
  const signedChild = offer.child && {
    txid: offer.child.txid,
    raw: Buffer.from(offer.child.hex, "hex"),
  };
  const awaitsTrigger = rung.anchor !== undefined && !mayHaveChild(terms, rung);
  return { ...bid, offer, signedChild, awaitsTrigger };
}

/** What a child may pay, and from which coins. */
async function meansOf(
  tx: Tx,
  { terms, holder }: RaceRecord,
  last: Offer | undefined,
  top: Rung,
): Promise<{ budget: bigint; coins: Coin[] }> {
  if (!top.anchor || !mayHaveChild(terms, top)) return { budget: 0n, coins: [] };
  const allowance = await allowanceOf(tx.db, terms.payer_id, terms.network);
  const whole = BigInt(terms.budget);
  const budget =
    allowance === undefined ? whole : smaller(whole, allowance + BigInt(terms.committed));
  const all = await coinsOf(tx.db, terms.network);
  const open = all.filter((coin) => coin.holder === null || coin.holder === holder);
  const holds = (last?.child?.coins ?? []).flatMap(
    (name) => open.find((coin) => coin.name === name) ?? [],
  );
  const free = open.filter((coin) => !holds.includes(coin));
  const coins = selectChildCoins(holds, free, budget);
  if (allowance !== undefined || spendable(coins) >= budget) return { budget, coins };
  // The wallet is the owner's, so another account's rescue gives way to theirs.
  const lent = all.filter(({ payer_id }) => payer_id !== null && payer_id !== terms.payer_id);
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
