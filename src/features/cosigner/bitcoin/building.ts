// Builds the unsigned transaction for an order. The result is then validated like any other PSBT.

import type { Broadcaster } from "../../../core/chain/broadcaster.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import { larger } from "../../../lib/amounts.ts";
import { scriptOf } from "../../../lib/bitcoin/addresses.ts";
import { type AddressType, SCRIPT_LENGTHS } from "../../../lib/bitcoin/chain-codes.ts";
import { feeAt, type Priced, replacementFee, totalOf } from "../../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import { readPayee } from "../../../lib/bitcoin/payment-uri.ts";
import {
  type Output,
  outpointNamed,
  outputsOf,
  parseWhole,
} from "../../../lib/bitcoin/transaction.ts";
import { counted } from "../../../lib/text.ts";
import { MAX_INPUTS, type SpendOrder } from "../orders.ts";
import { effectsOf, rootIdOf, type Spend } from "../spends.ts";
import { allowedCoins, namedCoins } from "./coin-choice.ts";
import { parseField } from "./fields.ts";
import {
  type FundingTarget,
  feeRateFor,
  fund,
  isWorthSpending,
  MIN_CHANGE,
  sizeOf,
  sweepOf,
} from "./funding.ts";
import type { Offers } from "./offers.ts";
import { type Coin, unsignedOf } from "./transaction.ts";
import { type OwnCoin, spendBodyOf, txidOf, type WalletCoins } from "./wallet-coins.ts";

const DEFAULT_TYPE: AddressType = "p2wsh";

export interface BuildSources {
  walletCoins: WalletCoins;
  broadcaster: Broadcaster;
  offers: Offers;
  /** Fetches a transaction of the wallet. */
  parentOf(txid: string): Promise<Buffer>;
}

interface BuildContext extends BuildSources {
  coins: OwnCoin[];
  /** Those that are free, and that the order allows. */
  free: OwnCoin[];
  /** Set if the order names its coins. */
  named: OwnCoin[] | undefined;
  rate: number;
}

function insufficientFunds({ coins, free, named }: BuildContext): Refusal {
  // Such a spend's change, or its coins if it is cancelled, may be free in a moment.
  const awaitsSpend = coins.some(({ rootId, leaving }) => rootId !== undefined && !leaving);
  const options = { code: "INSUFFICIENT_FUNDS", fields: { awaitsSpend } };
  if (named) {
    const message = `Those coins hold ${counted(totalOf(named), "sat")}, which does not cover this and its fee.`;
    return new Refusal(409, message, options);
  }
  const excluded = totalOf(coins.filter((coin) => coin.free)) - totalOf(free);
  const bounds =
    excluded > 0n ? ` Your choice of coins leaves out ${counted(excluded, "sat")}.` : "";
  const unavailable = totalOf(coins.filter((coin) => !coin.free && !coin.leaving));
  const others =
    unavailable > 0n
      ? ` Another ${counted(unavailable, "sat")} are unconfirmed, set aside or frozen.`
      : "";
  const advice =
    free.length > MAX_INPUTS
      ? ` One spend takes at most ${MAX_INPUTS} coins, so consolidating may help.`
      : "";
  const message = `The wallet has ${counted(totalOf(free), "sat")} available, which does not cover this and its fee.${others}${bounds}${advice}`;
  return new Refusal(409, message, options);
}

/** Change goes to the wallet's next address of a type, or to a script that the order names. */
type Change = AddressType | Buffer;

const lengthOf = (change: Change): number =>
  typeof change === "string" ? SCRIPT_LENGTHS[change] : change.length;

async function scriptsFor(
  { walletCoins }: BuildContext,
  change: Change,
  count: number,
): Promise<Buffer[]> {
  if (typeof change === "string") return walletCoins.nextChange(change, count);
  return Array.from({ length: count }, () => change);
}

/** Funds `target` from the first of `pools` that has enough, and adds a change output if needed. */
async function assemble(
  context: BuildContext,
  { change, ...target }: Omit<FundingTarget, "changeLength"> & { change: Change },
  ...pools: Coin[][]
): Promise<Buffer> {
  for (const pool of pools) {
    const funding = fund({ ...target, changeLength: lengthOf(change) }, pool);
    if (!funding) continue;
    if (funding.change === 0n) return unsignedOf(funding.coins, target.outputs);
    const [script] = (await scriptsFor(context, change, 1)) as [Buffer];
    return unsignedOf(funding.coins, [...target.outputs, { sats: funding.change, script }]);
  }
  throw insufficientFunds(context);
}

async function scriptIn(
  { walletCoins }: BuildContext,
  address: string,
  field: string,
): Promise<Buffer> {
  const { network } = walletCoins.wallet;
  const script = await scriptOf(address, network as NetworkName);
  if (script) return script;
  throw new Refusal(400, `${field}: is not an address on ${network}`);
}

const confirmedOf = (coins: OwnCoin[]): OwnCoin[] => coins.filter(({ confirmed }) => confirmed);

/** A link's amount stands in for a missing one, and must not differ from one that is given. */
async function payeeOf(
  given: { address: string; amount?: string | bigint | undefined },
  field: string,
): Promise<{ address: string; amount: bigint | "all" }> {
  const { address, sats } = await parseField(`${field}.address`, () => readPayee(given.address));
  const wanted = given.amount ?? sats;
  if (wanted === undefined) throw new Refusal(400, `${field}.amount: is required`);
  const amount = wanted === "all" ? wanted : BigInt(wanted);
  if (sats !== undefined && amount !== sats)
    throw new Refusal(400, `${field}.amount: the link asks for ${sats} sats`);
  return { address, amount };
}

async function payment(
  context: BuildContext,
  { recipients = [], changeType = DEFAULT_TYPE, changeAddress }: SpendOrder & { kind: "payment" },
): Promise<Buffer> {
  const { walletCoins, offers, rate, free, named } = context;
  const { network } = walletCoins.wallet;
  const outputs: Output[] = [];
  for (const [n, { asset = network, ...given }] of recipients.entries()) {
    const { address, amount } = await payeeOf(given, `recipients[${n}]`);
    const script = await scriptIn(context, address, `recipients[${n}].address`);
    if (asset !== network)
      throw new Refusal(400, `recipients[${n}].asset: this wallet holds only ${network}`);
    if (amount !== "all") outputs.push({ sats: amount, script });
    else if (recipients.length > 1)
      throw new Refusal(400, `recipients[${n}].amount: "all" takes a lone recipient`);
    else {
      const sweep = sweepOf(named ?? free, rate, script.length);
      if (!sweep || sweep.coins.length > MAX_INPUTS) throw insufficientFunds(context);
      return unsignedOf(sweep.coins, [{ sats: sweep.sats, script }]);
    }
  }
  const target = {
    held: named ?? [],
    outputs,
    change: changeAddress ? await scriptIn(context, changeAddress, "changeAddress") : changeType,
    feeFor: (vsize: number) => feeAt(rate, vsize),
  };
  if (named) return assemble(context, target, []);
  const untouched = free.filter(({ name }) => !offers.has(name));
  const pools = untouched.length < free.length ? [untouched, free] : [free];
  // Unconfirmed change is a last resort, because nodes limit chains of unconfirmed transactions.
  return assemble(context, target, ...pools.flatMap((pool) => [confirmedOf(pool), pool]));
}

/** Turns some of the wallet's coins into `outputs` equal ones. */
async function consolidation(
  context: BuildContext,
  order: SpendOrder & { kind: "consolidation" },
): Promise<Buffer> {
  const { walletCoins, rate, free, named } = context;
  const { below, limit = MAX_INPUTS, changeType = DEFAULT_TYPE, outputs: count = 1 } = order;
  const held =
    named ??
    confirmedOf(free)
      .filter(isWorthSpending(rate))
      .filter(({ sats }) => below === undefined || sats < BigInt(below))
      .sort((a, b) => Number(order.largestFirst ? b.sats - a.sats : a.sats - b.sats))
      .slice(0, limit);
  if (held.length < (count === 1 ? 2 : 1)) {
    const few = count === 1 ? "fewer than two" : "no";
    throw new Refusal(
      409,
      `There are ${few} such coins that are confirmed, free and worth their fee.`,
    );
  }
  const change = order.address ? await scriptIn(context, order.address, "address") : changeType;
  if (typeof change !== "string" && !(await walletCoins.pathsOf([{ sats: 0n, script: change }]))[0])
    throw new Refusal(400, "address: is not one of this wallet's");
  const lengths = Array.from({ length: count }, () => lengthOf(change));
  const left = totalOf(held) - feeAt(rate, sizeOf(held, lengths));
  const each = left / BigInt(count);
  if (each < MIN_CHANGE) {
    const message = `After the fee, these coins are too little to make ${counted(count, "coin")} that nodes relay.`;
    throw new Refusal(409, message, { code: "INSUFFICIENT_FUNDS" });
  }
  const scripts = await scriptsFor(context, change, count);
  const remainder = left % BigInt(count);
  return unsignedOf(
    held,
    scripts.map((script, n) => ({ script, sats: n === 0 ? each + remainder : each })),
  );
}

function priceOf(spend: Spend): Priced {
  const { vsize } = parseWhole(Buffer.from(spend.signed as string, "hex"));
  return { fee: BigInt(effectsOf(spend).fee?.amount ?? 0), vsize };
}

/**
 * The inputs for a cancellation. A payer can double-spend an unconfirmed coin, and keeping it as an
 * input would lock the other coins for ever. So vanished coins are left out, but only if an input
 * of the original spend remains: otherwise the original could confirm as well.
 */
async function remainingInputs(
  { coins, walletCoins }: BuildContext,
  spend: Spend,
  inputs: Coin[],
): Promise<Coin[]> {
  const known = new Set(coins.map(({ name }) => name));
  const first = (await walletCoins.openSpends()).find(({ id }) => id === rootIdOf(spend)) ?? spend;
  const conflicts = spendBodyOf(first).coins.some(({ name }) => known.has(name));
  return conflicts ? inputs.filter(({ name }) => known.has(name)) : inputs;
}

/** Builds an RBF replacement. It reuses the inputs, so that it conflicts with every earlier version. */
async function replacement(
  context: BuildContext,
  { kind, replaces }: SpendOrder & { kind: "speed_up" | "cancellation" },
): Promise<Buffer> {
  const child = context.coins.find(
    (coin) => txidOf(coin) === replaces.hash && coin.rootId !== undefined,
  );
  if (child)
    throw new Refusal(
      409,
      `Spend ${child.rootId} uses this one's change, and would be undone with it. Speed that one up, or cancel it first.`,
    );
  const { unsigned, coins: all } = spendBodyOf(replaces);
  const held = kind === "cancellation" ? await remainingInputs(context, replaces, all) : all;
  const [{ payments }, own] = [effectsOf(replaces), priceOf(replaces)];
  // The recipient may have attached a child, whose fee has to be outbid as well.
  const inMempool = await context.broadcaster.pendingSpend(outpointNamed((held[0] as Coin).name));
  const old =
    inMempool?.txid === replaces.hash && inMempool.fee > own.fee
      ? { ...own, fee: inMempool.fee }
      : own;
  const paid = outputsOf(unsigned).filter(({ script }) =>
    payments.some(({ payee }) => payee === script.toString("hex")),
  );
  const feeFor = (vsize: number): bigint =>
    larger(feeAt(context.rate, vsize), replacementFee(old, vsize));
  return assemble(
    context,
    { held, outputs: kind === "speed_up" ? paid : [], change: DEFAULT_TYPE, feeFor },
    confirmedOf(context.free),
  );
}

/** Builds a CPFP child for an unconfirmed transaction, whether ours or a payer's. */
async function child(
  context: BuildContext,
  { txid }: SpendOrder & { kind: "child" },
): Promise<Buffer> {
  const made = context.coins.filter((coin) => txidOf(coin) === txid);
  if (made.length === 0)
    throw new Refusal(409, "txid: the wallet has no unspent coin from that transaction");
  if (made[0]?.confirmed) throw new Refusal(409, "txid: it has confirmed already");
  const parent = parseWhole(await context.parentOf(txid));
  const inMempool = await context.broadcaster.pendingSpend(parent.spends[0] as Buffer);
  const ours = (await context.walletCoins.openSpends()).find(({ hash }) => hash === txid);
  // If no source knows the fee of a payer's transaction, assume that it pays none.
  const price =
    inMempool?.txid === txid ? inMempool : ours ? priceOf(ours) : { fee: 0n, vsize: parent.vsize };
  if (price.fee >= feeAt(context.rate, price.vsize))
    throw new Refusal(409, `feeRate: that transaction pays ${context.rate} sat/vB or more already`);
  const [coin] = made.toSorted((a, b) => Number(b.sats - a.sats)) as [OwnCoin];
  const feeFor = (vsize: number): bigint => feeAt(context.rate, vsize + price.vsize) - price.fee;
  return assemble(
    context,
    { held: [coin], outputs: [], change: DEFAULT_TYPE, feeFor },
    confirmedOf(context.free),
  );
}

export async function build(sources: BuildSources, order: SpendOrder): Promise<Buffer> {
  const { walletCoins, broadcaster } = sources;
  const rate = await feeRateFor(broadcaster, walletCoins.wallet.network, order.feeRate);
  const coins = await walletCoins.list();
  const choice = "coins" in order ? order.coins : undefined;
  const free = allowedCoins(coins, choice);
  const named = choice?.outpoints && (await namedCoins(walletCoins, choice.outpoints));
  const context = { ...sources, rate, coins, free, named };
  switch (order.kind) {
    case "payment":
      return payment(context, order);
    case "consolidation":
      return consolidation(context, order);
    case "child":
      return child(context, order);
    default:
      return replacement(context, order);
  }
}
