import { ofOutpoint } from "../../../core/chain/index/key-index.ts";
import type { Payment } from "../../../core/chain/sources/history.ts";
import type { SeenIn } from "../../../core/chain/watcher.ts";
import type { Secret } from "../../../core/store/secret.ts";
import type { Tx } from "../../../core/store/store.ts";
import { sum } from "../../../lib/amounts.ts";
import { batches, groupBy, inBatches } from "../../../lib/batches.ts";
import { addressOf } from "../../../lib/bitcoin/addresses.ts";
import { totalOf } from "../../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import { type Output, outpoint, outpointName } from "../../../lib/bitcoin/transaction.ts";
import { HOUR, type Millis } from "../../../lib/clock.ts";
import { lookUp } from "../fingerprints.ts";
import { Ledger } from "../ledger.ts";
import { type Wallet, walletsById } from "../wallet.ts";
import { factsOf, keyOf, type SeenAt, type WalletTxKey } from "../wallet-tx.ts";
import type { BitcoinFacts } from "./facts.ts";
import { type Flow, flowInContext, greatestFlow } from "./flows.ts";
import { findReceipts, type Receipt } from "./scripts.ts";
import { SigningReader } from "./signing.ts";
import { type Coin, findSpends } from "./spends.ts";

/** A block's timestamp may be this far from the time. */
const DRIFT: Millis = 2 * HOUR;

export interface Booking {
  network: NetworkName;
  seenIn: SeenIn;
  now: Millis;
  /** Set for history, which is recorded only for the wallets whose history was requested. */
  only?: Set<number>;
  /** Opens the wallets' descriptors, to tell which path signed a spend. */
  secret?: Secret;
}

export interface Booked {
  place: SeenAt;
  /** The wallets' coins that these payments make, and those of them that were not known. */
  coins: Coin[];
  newCoins: Coin[];
}

function isNews(
  { from_height, created_at }: Wallet,
  { block, minedAt, onBestChain }: SeenAt,
): boolean {
  if (!block) return true;
  if (from_height === null) return (minedAt ?? created_at) > created_at - DRIFT;
  // Another branch may be replacing the very block at which the watch began.
  return block.height > from_height || !onBestChain;
}

/** Records payments in the history of every wallet that they touch. They may come in any order. */
export async function book(tx: Tx, payments: Payment[], booking: Booking): Promise<Booked> {
  const { network, seenIn, now, only } = booking;
  const ledger = await Ledger.open(tx, network, now);
  const place = await ledger.placeOf(seenIn);
  const paid = await findReceipts(tx, network, payments);
  const payees = await walletsById(
    tx.db,
    paid.map(({ wallet_id }) => wallet_id),
  );
  // A replay of recent blocks would show old coins, but not their spends in blocks that it has passed.
  const receipts = paid.filter(({ wallet_id }) =>
    only ? only.has(wallet_id) : !seenIn.past || isNews(payees.get(wallet_id) as Wallet, place),
  );
  const coins = receipts.map(coinOf);
  const newCoins = await addCoins(tx, coins);
  const spends = await findSpends(tx, "wallet_coins", network, payments);

  const touches = new Map(
    [...receipts, ...spends].map(({ wallet_id, payment }) => [
      keyOf({ wallet_id, hash: payment.txid }),
      { wallet_id, hash: payment.txid, payment },
    ]),
  );
  await addInputs(tx, [...touches.values()]);
  const late = await spendersOf(tx, newCoins);
  const rivals = (await findSpends(tx, "wallet_inputs", network, payments)).filter(
    ({ txid, payment }) => txid !== payment.txid,
  );
  const keys = [...touches.values(), ...late];
  await ledger.load([...keys, ...rivals.map(({ txid }) => ({ hash: txid }))]);
  const flowOf = await flowsOf(tx, keys);
  const wallets = await walletsById(
    tx.db,
    keys.map(({ wallet_id }) => wallet_id),
  );
  const own = groupBy(paid, ({ wallet_id, payment }) => keyOf({ wallet_id, hash: payment.txid }));
  const signings = new SigningReader(tx, booking.secret);
  const storedFacts = (key: WalletTxKey): BitcoinFacts | undefined => {
    const walletTx = ledger.get(key);
    return walletTx && (factsOf(walletTx) as BitcoinFacts);
  };

  for (const key of late) {
    const [walletTx, known] = [ledger.get(key), storedFacts(key)];
    if (!walletTx || !known) continue;
    const signing = await signings.read(wallets.get(key.wallet_id), walletTx);
    const facts = { ...known, ...greatestFlow(flowOf(key), known), signing };
    ledger.set({ ...walletTx, signed: 1, facts: JSON.stringify(facts) });
  }
  const touchesOf = groupBy(touches.values(), ({ payment }) => payment);
  const rivalsOf = groupBy(rivals, ({ payment }) => payment);
  for (const payment of payments) {
    for (const { wallet_id, hash } of touchesOf.get(payment) ?? []) {
      const key = { wallet_id, hash };
      const [wallet, known] = [wallets.get(wallet_id) as Wallet, storedFacts(key)];
      const told = await flowInContext(tx, wallet, payment);
      const flow = greatestFlow(flowOf(key), known, told?.flow);
      const shape = await shapeOf(payment, own.get(keyOf(key)) ?? [], network);
      const signing =
        flow.ownInputs > 0 ? await signings.read(wallet, ledger.get(key), payment) : undefined;
      const facts = { kind: "bitcoin", ...known, ...shape, ...told?.shape, ...flow, signing };
      const news = isNews(wallet, place) ? 1 : 0;
      ledger.see(
        { ...key, news, signed: facts.ownInputs > 0 ? 1 : 0, facts: JSON.stringify(facts) },
        place,
      );
    }
    for (const { wallet_id, txid } of rivalsOf.get(payment) ?? []) {
      settleRivalry(ledger, { wallet_id, hash: txid }, payment, place);
    }
  }
  await ledger.commit();
  await signings.announce(ledger, keys, now);
  return { place, coins, newCoins };
}

/** Of two transactions with a common input, one in the best chain wins, and otherwise the later. */
function settleRivalry(ledger: Ledger, key: WalletTxKey, { txid }: Payment, place: SeenAt): void {
  const [rival, own] = [ledger.get(key), ledger.get({ ...key, hash: txid })];
  if (!rival) return;
  const loses = !place.onBestChain && (rival.state === "confirmed" || place.stale);
  if (loses && rival.state !== "confirmed" && rival.state !== "pending") return;
  const [loser, winner] = loses ? [own, rival.hash] : [rival, txid];
  if (!loser || (loses && loser.state === "confirmed")) return;
  ledger.set({ ...loser, state: "replaced", replaced_by: winner, block_hash: null, height: null });
}

function coinOf({ wallet_id, branch, position, payment: { txid }, vout, sats }: Receipt): Coin {
  const fingerprint = ofOutpoint(outpoint(txid, vout));
  return {
    wallet_id,
    txid,
    coin: `${txid}:${vout}`,
    fingerprint,
    sats: Number(sats),
    branch,
    position,
  };
}

async function addCoins(tx: Tx, coins: Coin[]): Promise<Coin[]> {
  const added = await inBatches(coins, (batch) =>
    tx.db
      .insertInto("wallet_coins")
      .values(batch)
      .onConflict((conflict) => conflict.doNothing())
      .returningAll()
      .execute(),
  );
  for await (const ids of batches([...new Set(added.map(({ wallet_id }) => wallet_id))])) {
    await tx.db
      .updateTable("wallets")
      .set((eb) => ({ outgrown: eb("outgrown", "+", 1) }))
      .where("id", "in", ids)
      .where("gap_limit", "is not", null)
      .execute();
    tx.announce("wallets");
  }
  return added;
}

async function addInputs(
  { db }: Tx,
  touches: { wallet_id: number; payment: Payment }[],
): Promise<void> {
  const rows = touches.flatMap(({ wallet_id, payment: { txid, spends } }) =>
    spends.map((point) => ({
      wallet_id,
      txid,
      coin: outpointName(point),
      fingerprint: ofOutpoint(point),
    })),
  );
  for await (const batch of batches(rows)) {
    await db
      .insertInto("wallet_inputs")
      .values(batch)
      .onConflict((conflict) => conflict.doNothing())
      .execute();
  }
}

/** Recorded transactions that turn out to spend these coins. */
async function spendersOf(tx: Tx, coins: Coin[]): Promise<WalletTxKey[]> {
  const names = new Set(coins.map(({ wallet_id, coin }) => `${wallet_id} ${coin}`));
  const inputs = await lookUp(
    tx,
    "wallet_inputs",
    coins.map(({ fingerprint }) => fingerprint),
  );
  return inputs
    .filter(({ wallet_id, coin }) => names.has(`${wallet_id} ${coin}`))
    .map(({ wallet_id, txid }) => ({ wallet_id, hash: txid }));
}

/** What these transactions pay to their wallets and spend from them, by the coins known so far. */
async function flowsOf({ db }: Tx, keys: WalletTxKey[]): Promise<(key: WalletTxKey) => Flow> {
  const txids = [...new Set(keys.map(({ hash }) => hash))];
  const made = await inBatches(txids, (batch) =>
    db
      .selectFrom("wallet_coins")
      .select(["wallet_id", "txid as hash", "sats"])
      .where("txid", "in", batch)
      .execute(),
  );
  const used = await inBatches(txids, (batch) =>
    db
      .selectFrom("wallet_inputs as input")
      .innerJoin("wallet_coins as own", "own.fingerprint", "input.fingerprint")
      .select(["input.wallet_id", "input.txid as hash", "own.sats"])
      .whereRef("own.wallet_id", "=", "input.wallet_id")
      .whereRef("own.coin", "=", "input.coin")
      .where("input.txid", "in", batch)
      .execute(),
  );
  const [received, spent] = [groupBy(made, keyOf), groupBy(used, keyOf)];
  const total = (coins: { sats: number }[] = []): string =>
    String(sum(coins.map(({ sats }) => BigInt(sats))));
  return (key) => {
    const inputs = spent.get(keyOf(key));
    return {
      received: total(received.get(keyOf(key))),
      spent: total(inputs),
      ownInputs: inputs?.length ?? 0,
    };
  };
}

/** A transaction's other facts. Those that the source did not show are left out. */
async function shapeOf(
  { coinbase, spends, outputs }: Payment,
  own: Receipt[],
  network: NetworkName,
) {
  const largest = (among: Output[]): Promise<string | undefined> | undefined => {
    const [first] = among.toSorted((a, b) => Number(b.sats - a.sats));
    return first && addressOf(first.script, network);
  };
  const shown = outputs.filter((output) => output !== undefined);
  const ours = new Set(own.map(({ vout }) => outputs[vout]));
  const known = { coinbase, ...(own.length > 0 && { own: await largest(own) }) };
  if (spends.length === 0 || shown.length === 0) return known;
  const whole = { inputs: spends.length, paid: String(totalOf(shown)) };
  return { ...known, whole, payee: await largest(shown.filter((output) => !ours.has(output))) };
}
