// The shape of a tree and its amounts. Like scripts.ts, this is part of the stored format: a change
// here makes existing vaults fail to open.

import { PAY_TO_ANCHOR, PAY_TO_TRUE } from "../bitcoin/anchors.ts";
import { feeAt, totalOf } from "../bitcoin/fees.ts";
import type { Output } from "../bitcoin/transaction.ts";
import { counted } from "../text.ts";
import { VaultError } from "./errors.ts";
import { branchSelectors, witnessOf, witnessScriptOf } from "./scripts.ts";
import type { Terms } from "./terms.ts";
import type { Coin, Step } from "./tree.ts";

/** No kind of output is dust at this amount. */
export const DUST = 546n;

/** A shard must be able to pay for a spend of this size by the hot key, at the tree's fee rate. */
const HOT_SPEND_VSIZE = 160;

/** The room for a sweep's inputs, in vB. TRUC limits a transaction to 10,000. */
const MAX_SWEEP_INPUTS_VSIZE = 9900;

const LONGEST_SIGNATURE = Buffer.alloc(72);
const P2WSH_SIZE = 34;

/** A `Coin` and a `Step` before they have scripts and txids. */
export interface PlannedCoin extends Omit<Coin, "outpoint"> {
  spenders: PlannedTx[];
}

export interface PlannedTx extends Pick<Step, "name" | "kind" | "wait" | "fee"> {
  inputs: PlannedCoin[];
  outputs: PlannedCoin[];
}

/** The anchor output, with the smallest amount that is not dust. */
export function anchorFor({ anchor }: Terms): Output {
  return anchor === "p2a"
    ? { sats: 240n, script: PAY_TO_ANCHOR }
    : { sats: 330n, script: PAY_TO_TRUE };
}

/**
 * Nodes that relay P2A also limit the size of a version 3 (TRUC) transaction's child. Without that,
 * a thief could pin a push to cold with a huge, cheap child that costs too much to replace.
 */
export const versionFor = ({ anchor }: Terms): number => (anchor === "p2a" ? 3 : 2);

/** How many planned transactions spend a coin, burns aside. Each lengthens a BIP 119 script. */
function spenderCount({ kind, name, shards: [first, last] }: PlannedCoin): number {
  if (kind === "vault") return first < last ? 3 : 2;
  return name.startsWith("split") ? 2 : 1;
}

/** The most bytes that a coin's witness can take, whichever spender it is for. */
function witnessSize(terms: Terms, coin: PlannedCoin): number {
  const count = spenderCount(coin);
  const lock = witnessScriptOf(terms, coin, Array<Buffer>(count).fill(Buffer.alloc(32)));
  const route = branchSelectors(terms, coin, Math.max(count - 2, 0), count);
  const items = witnessOf(
    { lock, route },
    terms.ephemeralKeys.map(() => LONGEST_SIGNATURE),
  );
  return items.reduce((sum, item) => sum + 1 + item.length, 1);
}

function newCoin(
  name: string,
  kind: Coin["kind"],
  sats: bigint,
  shards: Coin["shards"],
  delay = 0,
): PlannedCoin {
  return { name, kind, sats, shards, delay, spenders: [] };
}

class Layout {
  readonly transactions: PlannedTx[] = [];
  readonly #terms: Terms;
  readonly #burns: boolean;
  readonly #witnessSizes = new Map<string, number>();

  constructor(terms: Terms, burns: boolean) {
    this.#terms = terms;
    this.#burns = burns;
  }

  /** Lays out a vault that holds the shards from `first` on, and all that can follow from it. */
  vault(first: number, sats: bigint): PlannedCoin {
    const { shards: last } = this.#terms;
    const vault = newCoin(`vault-${first}`, "vault", sats, [first, last]);
    this.#addExits(vault);
    if (first < last) this.#split(vault);
    this.#release(vault);
    return vault;
  }

  #split(vault: PlannedCoin): void {
    const [first, last] = vault.shards;
    const count = last - first + 1;
    const [split, left] = this.#open(vault, "split", count);
    for (let n = 0; n < count; n++) {
      // The remainder goes to the last shard, which has the longest delay.
      const odd = n === count - 1 ? left % BigInt(count) : 0n;
      split.outputs.push(this.#shard(`split-${first}`, first + n, n, left / BigInt(count) + odd));
    }
    this.#sweeps(first, split.outputs);
  }

  /** One sweep takes all of a split's shards, unless they are too many. Then several share them evenly. */
  #sweeps(first: number, shards: PlannedCoin[]): void {
    const each = 41 + Math.ceil(this.#witnessSize(shards.at(-1) as PlannedCoin) / 4);
    const count = Math.ceil(shards.length / Math.floor(MAX_SWEEP_INPUTS_VSIZE / each));
    const startOf = (n: number): number => Math.floor((n * shards.length) / count);
    for (let n = 0; n < count; n++) {
      const [from, to] = [startOf(n), startOf(n + 1)];
      const name = `split-${first}/sweep${n > 0 ? `-${n + 1}` : ""}`;
      this.#addExit(name, "sweep", shards.slice(from, to), [first + from, first + to - 1]);
    }
  }

  #release(vault: PlannedCoin): void {
    const [first, last] = vault.shards;
    const [release, left] = this.#open(vault, "release", first < last ? 2 : 1);
    const share = left / BigInt(last - first + 1);
    release.outputs.push(this.#shard(`release-${first}`, first, 0, share));
    if (first < last) release.outputs.push(this.vault(first + 1, left - share));
  }

  #open(vault: PlannedCoin, kind: "split" | "release", outputs: number): [PlannedTx, bigint] {
    // Without this wait, a chain of releases could start every shard's timelock at once.
    const wait = vault.shards[0] === 1 ? 0 : this.#terms.step;
    const scripts = Array<number>(outputs).fill(P2WSH_SIZE);
    return this.#add({ name: `${vault.name}/${kind}`, kind, wait, inputs: [vault] }, scripts);
  }

  #shard(opening: string, number: number, place: number, sats: bigint): PlannedCoin {
    const { delay, step } = this.#terms;
    const name = `${opening}/shard-${number}`;
    const shard = newCoin(name, "shard", sats, [number, number], delay + place * step);
    this.#requireEnoughLeft(shard, sats - feeAt(this.#terms.feeRate, HOT_SPEND_VSIZE));
    this.#addExits(shard);
    return shard;
  }

  #addExits(coin: PlannedCoin): void {
    this.#addExit(`${coin.name}/cold`, "cold", [coin], coin.shards);
    if (this.#burns) this.#addExit(`${coin.name}/burn`, "burn", [coin], coin.shards);
  }

  #addExit(
    name: string,
    kind: "cold" | "sweep" | "burn",
    inputs: PlannedCoin[],
    shards: Coin["shards"],
  ): void {
    const script = kind === "burn" ? P2WSH_SIZE : this.#terms.coldScript.length / 2;
    const [tx, sats] = this.#add({ name, kind, wait: 0, inputs }, [script]);
    const coin = newCoin(name, kind === "burn" ? "burnt" : "cold", sats, shards);
    if (kind !== "burn") this.#requireEnoughLeft(coin, sats);
    tx.outputs.push(coin);
  }

  /** Adds a transaction without outputs, and returns what its fee and anchor leave for them. */
  #add(head: Omit<PlannedTx, "fee" | "outputs">, scripts: number[]): [PlannedTx, bigint] {
    const anchor = anchorFor(this.#terms);
    const outputs = [anchor.script.length, ...scripts].reduce((sum, length) => sum + 9 + length, 0);
    const witnesses = head.inputs.reduce((sum, coin) => sum + this.#witnessSize(coin), 2);
    const vsize = 10 + 41 * head.inputs.length + outputs + Math.ceil(witnesses / 4);
    const tx = { ...head, fee: feeAt(this.#terms.feeRate, vsize), outputs: [] };
    for (const coin of head.inputs) coin.spenders.push(tx);
    this.transactions.push(tx);
    return [tx, totalOf(head.inputs) - tx.fee - anchor.sats];
  }

  #witnessSize(coin: PlannedCoin): number {
    const shape = `${coin.delay} ${spenderCount(coin)}`;
    const size = this.#witnessSizes.get(shape) ?? witnessSize(this.#terms, coin);
    this.#witnessSizes.set(shape, size);
    return size;
  }

  /** Refuses a tree in which a coin ends as dust, or with less than half of its share. */
  #requireEnoughLeft({ name, shards: [first, last] }: PlannedCoin, left: bigint): void {
    const { amount, shards, feeRate } = this.#terms;
    const share = (amount * BigInt(last - first + 1)) / BigInt(shards);
    if (left >= DUST && 2n * left >= share) return;
    const kept = left > 0n ? counted(left, "sat") : "nothing";
    throw new VaultError(
      `Fees at ${feeRate} sat/vB would eat the amount: ${name} would keep ${kept} of its ${counted(share, "sat")}. Vault more, or use fewer shards or a lower fee rate.`,
    );
  }
}

/** The first vault, and every transaction, with parents before their children. */
export function layOut(
  terms: Terms,
  burns: boolean,
): { root: PlannedCoin; transactions: PlannedTx[] } {
  const layout = new Layout(terms, burns);
  return { root: layout.vault(1, terms.amount), transactions: layout.transactions };
}
