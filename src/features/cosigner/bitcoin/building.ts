// Turns an order into an unsigned transaction. What comes out is examined like anyone else's.

import type { Broadcaster } from "../../../core/chain/broadcaster.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import { larger } from "../../../lib/amounts.ts";
import { scriptOf } from "../../../lib/bitcoin/addresses.ts";
import { type AddressType, INPUT_SIZES, typeOf } from "../../../lib/bitcoin/chain-codes.ts";
import { feeAt, type Priced, replacementFee, totalOf } from "../../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import {
  type Output,
  outpointNamed,
  outputsOf,
  parseWhole,
} from "../../../lib/bitcoin/transaction.ts";
import { counted } from "../../../lib/text.ts";
import { MOST_INPUTS, type Order } from "../orders.ts";
import { effectsOf, lineOf, type Spend } from "../spends.ts";
import { rateFor } from "./fee-rate.ts";
import { bodyOf, type OwnCoin, type Purse, txidOf } from "./purse.ts";
import { fund, type Need, SMALLEST_CHANGE, sizeOf } from "./selection.ts";
import { type Coin, unsignedOf } from "./transaction.ts";

const USUAL_TYPE: AddressType = "p2wsh";

export interface Workshop {
  purse: Purse;
  broadcaster: Broadcaster;
  /** One of the wallet's transactions. */
  parentOf(txid: string): Promise<Buffer>;
}

interface Job extends Workshop {
  coins: OwnCoin[];
  free: OwnCoin[];
  rate: number;
}

function lacking({ coins, free }: Job): Refusal {
  const tied = totalOf(coins.filter((coin) => !coin.free && !coin.leaving));
  const others =
    tied > 0n ? ` Another ${counted(tied, "sat")} are unconfirmed, set aside or frozen.` : "";
  const crowded =
    free.length > MOST_INPUTS
      ? ` One spend takes at most ${MOST_INPUTS} coins, so consolidating may help.`
      : "";
  const message = `The wallet has ${counted(totalOf(free), "sat")} available, which does not cover this and its fee.${others}${crowded}`;
  return new Refusal(409, message, { code: "INSUFFICIENT_FUNDS" });
}

/** `pools` are tried in turn. */
async function assemble(job: Job, need: Need, ...pools: Coin[][]): Promise<Buffer> {
  for (const pool of pools) {
    const funding = fund(need, pool);
    if (!funding) continue;
    if (funding.change === 0n) return unsignedOf(funding.coins, need.outputs);
    const { script } = await job.purse.nextChange(need.changeType);
    return unsignedOf(funding.coins, [...need.outputs, { sats: funding.change, script }]);
  }
  throw lacking(job);
}

const isWorthSpending = (rate: number) => (coin: Coin) =>
  coin.sats > feeAt(rate, INPUT_SIZES[typeOf(coin.chain)]);
const confirmedOf = (coins: OwnCoin[]): OwnCoin[] => coins.filter(({ confirmed }) => confirmed);

async function payment(
  job: Job,
  { recipients = [], changeType = USUAL_TYPE }: Order & { kind: "payment" },
): Promise<Buffer> {
  const { network } = job.purse.wallet;
  const outputs: Output[] = [];
  for (const [n, { address, amount, asset = network }] of recipients.entries()) {
    const script = await scriptOf(address, network as NetworkName);
    if (!script)
      throw new Refusal(400, `recipients[${n}].address: is not an address on ${network}`);
    if (asset !== network)
      throw new Refusal(400, `recipients[${n}].asset: this wallet holds only ${network}`);
    if (amount !== "all") outputs.push({ sats: BigInt(amount), script });
    else if (recipients.length > 1)
      throw new Refusal(400, `recipients[${n}].amount: "all" takes a lone recipient`);
    else {
      const coins = job.free.filter(isWorthSpending(job.rate));
      const sats = totalOf(coins) - feeAt(job.rate, sizeOf(coins, [script.length]));
      if (sats < SMALLEST_CHANGE || coins.length > MOST_INPUTS) throw lacking(job);
      return unsignedOf(coins, [{ sats, script }]);
    }
  }
  const need = { held: [], outputs, changeType, feeFor: (vsize: number) => feeAt(job.rate, vsize) };
  // Change that has not confirmed is a last resort: nodes relay only so long a chain.
  return assemble(job, need, confirmedOf(job.free), job.free);
}

function consolidation(job: Job, order: Order & { kind: "consolidation" }): Promise<Buffer> {
  const { below, limit = MOST_INPUTS, changeType = USUAL_TYPE } = order;
  const held = confirmedOf(job.free)
    .filter(isWorthSpending(job.rate))
    .filter(({ sats }) => below === undefined || sats < BigInt(below))
    .sort((a, b) => Number(a.sats - b.sats))
    .slice(0, limit);
  if (held.length < 2)
    throw new Refusal(
      409,
      "There are fewer than two such coins that are confirmed, free and worth their fee.",
    );
  return assemble(
    job,
    { held, outputs: [], changeType, feeFor: (vsize) => feeAt(job.rate, vsize) },
    [],
  );
}

function priceOf(spend: Spend): Priced {
  const { vsize } = parseWhole(Buffer.from(spend.signed as string, "hex"));
  return { fee: BigInt(effectsOf(spend).fee?.amount ?? 0), vsize };
}

/**
 * A payer can take back a coin that had not confirmed, which would tie up the others for good. What
 * is left has to include a coin of the line's first spend, or that one could confirm as well.
 */
async function stillThere({ coins, purse }: Job, spend: Spend, inputs: Coin[]): Promise<Coin[]> {
  const known = new Set(coins.map(({ name }) => name));
  const first = (await purse.openSpends()).find(({ id }) => id === lineOf(spend)) ?? spend;
  const conflicts = bodyOf(first).coins.some(({ name }) => known.has(name));
  return conflicts ? inputs.filter(({ name }) => known.has(name)) : inputs;
}

/** It keeps every input, so that it conflicts with each version before it. */
async function replacement(
  job: Job,
  { kind, replaces }: Order & { kind: "speed_up" | "cancellation" },
): Promise<Buffer> {
  const child = job.coins.find((coin) => txidOf(coin) === replaces.hash && coin.line !== undefined);
  if (child)
    throw new Refusal(
      409,
      `Spend ${child.line} uses this one's change, and would be undone with it. Speed that one up, or cancel it first.`,
    );
  const { unsigned, coins: all } = bodyOf(replaces);
  const held = kind === "cancellation" ? await stillThere(job, replaces, all) : all;
  const [{ payments }, own] = [effectsOf(replaces), priceOf(replaces)];
  // The recipient may have attached a child, whose fee has to be outbid as well.
  const shown = await job.broadcaster.pendingSpend(outpointNamed((held[0] as Coin).name));
  const old =
    shown?.txid === replaces.hash && shown.fee > own.fee ? { ...own, fee: shown.fee } : own;
  const paid = outputsOf(unsigned).filter(({ script }) =>
    payments.some(({ payee }) => payee === script.toString("hex")),
  );
  const feeFor = (vsize: number): bigint =>
    larger(feeAt(job.rate, vsize), replacementFee(old, vsize));
  return assemble(
    job,
    { held, outputs: kind === "speed_up" ? paid : [], changeType: USUAL_TYPE, feeFor },
    confirmedOf(job.free),
  );
}

/** Pays for an unconfirmed transaction, ours or a payer's, by spending what it gave us. */
async function child(job: Job, { txid }: Order & { kind: "child" }): Promise<Buffer> {
  const made = job.coins.filter((coin) => txidOf(coin) === txid);
  if (made.length === 0)
    throw new Refusal(409, "txid: the wallet has no unspent coin from that transaction");
  if (made[0]?.confirmed) throw new Refusal(409, "txid: it has confirmed already");
  const parent = parseWhole(await job.parentOf(txid));
  const shown = await job.broadcaster.pendingSpend(parent.spends[0] as Buffer);
  const ours = (await job.purse.openSpends()).find(({ hash }) => hash === txid);
  // Where no source can say what a payer's transaction pays, the child pays for all of it.
  const price =
    shown?.txid === txid ? shown : ours ? priceOf(ours) : { fee: 0n, vsize: parent.vsize };
  if (price.fee >= feeAt(job.rate, price.vsize))
    throw new Refusal(409, `feeRate: that transaction pays ${job.rate} sat/vB or more already`);
  const [coin] = made.toSorted((a, b) => Number(b.sats - a.sats)) as [OwnCoin];
  const feeFor = (vsize: number): bigint => feeAt(job.rate, vsize + price.vsize) - price.fee;
  return assemble(
    job,
    { held: [coin], outputs: [], changeType: USUAL_TYPE, feeFor },
    confirmedOf(job.free),
  );
}

export async function build(workshop: Workshop, order: Order): Promise<Buffer> {
  const { purse, broadcaster } = workshop;
  const rate = await rateFor(broadcaster, purse.wallet.network, order.feeRate);
  const coins = await purse.coins();
  const job = { ...workshop, rate, coins, free: coins.filter(({ free }) => free) };
  switch (order.kind) {
    case "payment":
      return payment(job, order);
    case "consolidation":
      return consolidation(job, order);
    case "child":
      return child(job, order);
    default:
      return replacement(job, order);
  }
}
