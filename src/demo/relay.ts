import type { PackageReport } from "../core/chain/reception.ts";
import { type Priced, rateOf, replacementFee, totalOf } from "../lib/bitcoin/fees.ts";
import { parseWhole, splitOutpoint, type WholeTx } from "../lib/bitcoin/transaction.ts";
import type { PracticeChain } from "./chain.ts";
import type { PracticeTx } from "./transactions.ts";

const MISSING = "bad-txns-inputs-missingorspent";

/** Bitcoin Core's mempool policy on inputs, fees and replacement. It checks no scripts. */
export class PracticeRelay {
  /** In sat/vB. */
  estimate: number | undefined;
  leastRate = 1;
  takesPackages = true;
  readonly #chain: () => PracticeChain;

  constructor(chain: () => PracticeChain) {
    this.#chain = chain;
  }

  /** The fee and size, or undefined if an input is unknown. `parents` are in the same package. */
  price({ raw, spends }: PracticeTx, parents: PracticeTx[] = []): Priced | undefined {
    const inputs = spends.map(splitOutpoint).map(({ txid, vout }) => {
      const parent = parents.find((tx) => tx.txid === txid) ?? this.#chain().find(txid)?.tx;
      return parent && parseWhole(parent.raw).outputs[vout];
    });
    if (!inputs.every((input) => input !== undefined)) return undefined;
    const { outputs, vsize } = parseWhole(raw);
    return { fee: totalOf(inputs) - totalOf(outputs), vsize };
  }

  /** Adds these to the mempool together, or returns the reason for rejecting them. */
  admit(...transactions: WholeTx[]): string | undefined {
    const chain = this.#chain();
    const fresh = transactions.filter(({ txid }) => !chain.mempool.has(txid));
    if (fresh.length === 0) return undefined;
    if (fresh.some(({ txid }) => chain.find(txid)))
      return "Transaction outputs already in utxo set";
    const prices = fresh.map((tx) => this.price(tx, fresh));
    const conflicts = fresh.flatMap(({ spends }) =>
      spends.flatMap((coin) => chain.spenderOf(coin) ?? []),
    );
    if (!prices.every((price) => price !== undefined)) return MISSING;
    if (conflicts.some(({ height }) => height !== undefined)) return MISSING;
    if (rateOf(...prices) < this.leastRate) return "mempool min fee not met";
    const replaced = [...new Set(conflicts.flatMap(({ tx }) => chain.familyOf(tx)))];
    const [ours, theirs] = [sumOf(prices), sumOf(replaced.flatMap((tx) => this.price(tx) ?? []))];
    if (theirs.vsize > 0 && ours.fee < replacementFee(theirs, ours.vsize))
      return "insufficient fee";
    for (const tx of fresh) chain.broadcast(tx);
    return undefined;
  }

  /** As `submitpackage` does it: the parent alone first, and with its child if it is too cheap. */
  admitPackage(parent: WholeTx, child: WholeTx): PackageReport {
    const alone = this.admit(parent);
    const error = alone && !alone.includes("fee") ? MISSING : this.admit(parent, child);
    const results = [
      { txid: parent.txid, error: error && alone },
      { txid: child.txid, error },
    ];
    return {
      package_msg: error ? "transaction failed" : "success",
      "tx-results": Object.fromEntries(results.map((result) => [result.txid, result])),
    };
  }
}

function sumOf(prices: Priced[]): Priced {
  const add = (a: Priced, b: Priced): Priced => ({ fee: a.fee + b.fee, vsize: a.vsize + b.vsize });
  return prices.reduce(add, { fee: 0n, vsize: 0 });
}
