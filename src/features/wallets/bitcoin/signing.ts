// Which path of a timelocked wallet signed a spend.
import { isDeepStrictEqual } from "node:util";
import { ofOutpoint } from "../../../core/chain/index/key-index.ts";
import type { Payment } from "../../../core/chain/sources/history.ts";
import type { Secret } from "../../../core/store/secret.ts";
import type { Tx } from "../../../core/store/store.ts";
import { locksAllowedBy, locksUsedBy } from "../../../lib/bitcoin/signed-path.ts";
import {
  covers,
  hasTimelock,
  nameOfLocks,
  type SpendingPath,
  spendingPathsOf,
} from "../../../lib/bitcoin/spending-paths.ts";
import { outpointName, parseWhole, scanTransaction } from "../../../lib/bitcoin/transaction.ts";
import type { Millis } from "../../../lib/clock.ts";
import { announceWallets, type WalletEvent } from "../announcements.ts";
import { lookUp } from "../fingerprints.ts";
import type { Ledger } from "../ledger.ts";
import { detailsOf } from "../rules.ts";
import { keysOf, nameOf, type Wallet } from "../wallet.ts";
import { factsOf, keyOf, type WalletTx, type WalletTxKey } from "../wallet-tx.ts";
import { type BitcoinFacts, howSigned, type Signing, spendDetailsOf } from "./facts.ts";

/** Of scripts. It is enough for a sweep of hundreds of coins, and lets no spend hold up other alerts. */
const RUNS_PER_SPEND = 1500;

const UNKNOWN: Signing = { path: "unknown", recoveryPaths: [] };

const bitcoinFactsOf = (walletTx: WalletTx): BitcoinFacts => factsOf(walletTx) as BitcoinFacts;

/** `branches` says, for each input that is the wallet's, which of its descriptors has the coin. */
export async function signingOf(
  raw: Buffer,
  descriptors: string[],
  branches: (number | undefined)[],
): Promise<Signing> {
  const paths = await spendingPathsOf(descriptors);
  const { witnesses } = parseWhole(raw);
  const budget = { runs: RUNS_PER_SPEND };
  const used = new Set<SpendingPath>();
  let [isCertain, byWitness] = [branches.some((branch) => branch !== undefined), true];
  for (const [n, allowed] of locksAllowedBy(scanTransaction(raw).stripped).entries()) {
    const branch = branches[n];
    const own = paths.filter((path) => branch !== undefined && path.branches.includes(branch));
    if (branch === undefined || own.length === 0) continue;
    const isTaproot = descriptors[branch]?.startsWith("tr(") === true;
    const locks = await locksUsedBy(witnesses[n] ?? [], allowed, isTaproot, budget);
    const path = locks && own.find((one) => nameOfLocks(one) === nameOfLocks(locks));
    if (path) used.add(path);
    // A sequence that would do for a recovery path proves nothing: the primary keys may set any.
    else if (own.some((one) => one.number > 0 && covers(allowed, one))) isCertain = false;
    else byWitness = false;
  }
  const recoveryPaths = paths
    .filter((path) => path.number > 0 && used.has(path))
    .map((path) => ({ number: path.number, timelock: nameOfLocks(path) }));
  if (recoveryPaths.length > 0) return { path: "recovery", evidence: "witness", recoveryPaths };
  if (!isCertain) return UNKNOWN;
  return { path: "primary", evidence: byWitness ? "witness" : "locks", recoveryPaths };
}

/** Never throws: whatever is wrong with a wallet's keys, its spend has to alert. */
function descriptorsOf(wallet: Wallet, secret: Secret | undefined): string[] {
  try {
    return (secret && keysOf(wallet, secret)?.descriptors) ?? [];
  } catch {
    return [];
  }
}

/** Reads the spends of one write, and then tells what has come to light about them. */
export class SigningReader {
  readonly #tx: Tx;
  readonly #secret: Secret | undefined;
  /** Timelocked wallets' spends, as they were before this write. */
  readonly #read = new Map<string, { wallet: Wallet; before: WalletTx | undefined }>();

  constructor(tx: Tx, secret: Secret | undefined) {
    this.#tx = tx;
    this.#secret = secret;
  }

  /** Undefined for a wallet without timelocks. Nothing is fetched, so no alert waits for this. */
  async read(
    wallet: Wallet | undefined,
    before: WalletTx | undefined,
    payment?: Payment,
  ): Promise<Signing | undefined> {
    const known = before && bitcoinFactsOf(before).signing;
    const descriptors = wallet ? descriptorsOf(wallet, this.#secret) : [];
    const hash = payment?.txid ?? before?.hash;
    if (!wallet || !hash || !descriptors.some(hasTimelock)) return known;
    const key = keyOf({ wallet_id: wallet.id, hash });
    if (!this.#read.has(key)) this.#read.set(key, { wallet, before });
    // Without a payment, one more input has turned out to be the wallet's, and its witness is unread.
    if (!payment) return known?.path === "recovery" ? known : UNKNOWN;
    if (!payment.raw) return known ?? UNKNOWN;
    const coins = await lookUp(this.#tx, "wallet_coins", payment.spends.map(ofOutpoint));
    const own = coins.filter(({ wallet_id }) => wallet_id === wallet.id);
    const branchOf = new Map(own.map(({ coin, branch }) => [coin, branch]));
    const branches = payment.spends.map((point) => branchOf.get(outpointName(point)));
    const signing = await signingOf(payment.raw, descriptors, branches).catch(() => UNKNOWN);
    return signing.path === "unknown" ? (known ?? signing) : signing;
  }

  /** After the ledger's commit. An alert that went out before its witness was read is amended. */
  async announce(ledger: Ledger, keys: WalletTxKey[], now: Millis): Promise<void> {
    const events: [Wallet, WalletEvent][] = [];
    for (const key of new Map(keys.map((one) => [keyOf(one), one])).values()) {
      const [read, after] = [this.#read.get(keyOf(key)), ledger.get(key)];
      if (!read || !after?.news) continue;
      const { wallet, before } = read;
      const facts = bitcoinFactsOf(after);
      const told = before?.news ? bitcoinFactsOf(before).signing : undefined;
      if (!facts.signing || isDeepStrictEqual(told, facts.signing)) continue;
      const alertSaidSo = await this.#amendAlert(after, facts);
      if (facts.signing.path === "recovery" && told?.path !== "recovery" && !alertSaidSo)
        events.push([wallet, recoveryEvent(wallet, after, facts, facts.signing)]);
    }
    await announceWallets(this.#tx, events, now);
  }

  /** Returns whether there is a cold wallet's alert that named the path already. */
  async #amendAlert({ wallet_id, hash }: WalletTx, facts: BitcoinFacts): Promise<boolean> {
    const { db } = this.#tx;
    const alert = await db
      .selectFrom("wallet_alerts")
      .select(["id", "details"])
      .where((eb) => eb.and({ hash, wallet_id, type: "cold_spend" }))
      .executeTakeFirst();
    if (!alert) return false;
    const said = detailsOf(alert);
    const details = JSON.stringify({ ...said, ...spendDetailsOf(facts) });
    await db.updateTable("wallet_alerts").set({ details }).where("id", "=", alert.id).execute();
    return said.signedPath === facts.signing?.path;
  }
}

function recoveryEvent(
  wallet: Wallet,
  { network, hash }: WalletTx,
  facts: BitcoinFacts,
  signing: Signing,
): WalletEvent {
  const advice =
    "If that was not meant to happen, its recovery keys are stolen. Move what is left with the primary keys now.";
  return {
    type: "wallet.recovery_spent",
    network,
    title: `Wallet ${nameOf(wallet)} is being spent by a recovery path`,
    body: `${howSigned(signing)} ${advice}\n\nTransaction on ${network}: ${hash}`,
    data: { network, txHash: hash, details: spendDetailsOf(facts) },
  };
}
