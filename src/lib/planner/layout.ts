// The shape of a tree and its amounts. Like scripts.ts, it is part of the stored format.

import { PAY_TO_ANCHOR, PAY_TO_TRUE } from "../bitcoin/anchors.ts";
import { feeAt, totalOf } from "../bitcoin/fees.ts";
import type { Output } from "../bitcoin/transaction.ts";
import { counted } from "../text.ts";
import { VaultError } from "./errors.ts";
import { lockOf, routeOf, witnessOf } from "./scripts.ts";
import type { Terms } from "./terms.ts";
import type { Coin, Step } from "./tree.ts";

/** No kind of output is dust at this amount. */
export const DUST = 546n;

/** Enough to pay for the hot spend of a shard at the tree's own rate. */
const HOT_SPEND_VSIZE = 160;

/** The inputs of a sweep may take up so many vB, since TRUC allows it 10,000 in all. */
const SWEEP_ROOM = 9900;

const LONGEST_SIGNATURE = Buffer.alloc(72);
const WIDE_SCRIPT = 34;

/** A coin and a step, before they have scripts and txids. */
export interface Slot extends Omit<Coin, "outpoint"> {
  spenders: Sketch[];
}

export interface Sketch extends Pick<Step, "name" | "kind" | "wait" | "fee"> {
  inputs: Slot[];
  outputs: Slot[];
}

/** Each has the least that is not dust. */
export function anchorFor({ anchor }: Terms): Output {
  return anchor === "p2a"
    ? { sats: 240n, script: PAY_TO_ANCHOR }
    : { sats: 330n, script: PAY_TO_TRUE };
}

/**
 * Nodes that relay P2A also keep the children of version 3 (TRUC) small. Otherwise a thief could
 * pin a push with a huge, cheap child, which no budget can replace.
 */
export const versionFor = ({ anchor }: Terms): number => (anchor === "p2a" ? 3 : 2);

/** How many ways on a coin has, a burn aside. Under BIP 119, each lengthens its script. */
function choicesOf({ kind, name, shards: [first, last] }: Slot): number {
  if (kind === "vault") return first < last ? 3 : 2;
  return name.startsWith("split") ? 2 : 1;
}

/** The most bytes that a coin's witness can take, whichever spender it is for. */
function witnessSize(terms: Terms, slot: Slot): number {
  const count = choicesOf(slot);
  const lock = lockOf(terms, slot, Array<Buffer>(count).fill(Buffer.alloc(32)));
  const route = routeOf(terms, slot, Math.max(count - 2, 0), count);
  const items = witnessOf(
    { lock, route },
    terms.ephemeralKeys.map(() => LONGEST_SIGNATURE),
  );
  return items.reduce((sum, item) => sum + 1 + item.length, 1);
}

class Layout {
  readonly sketches: Sketch[] = [];
  readonly #terms: Terms;
  readonly #burns: boolean;
  readonly #witnessSizes = new Map<string, number>();

  constructor(terms: Terms, burns: boolean) {
    this.#terms = terms;
    this.#burns = burns;
  }

  /** Lays out a vault that holds the shards from `first` on, and all that can follow from it. */
  vault(first: number, sats: bigint): Slot {
    const { shards: last } = this.#terms;
    const vault: Slot = {
      name: `vault-${first}`,
      kind: "vault",
      sats,
      shards: [first, last],
      delay: 0,
      spenders: [],
    };
    this.#exits(vault);
    if (first < last) this.#split(vault);
    this.#release(vault);
    return vault;
  }

  #split(vault: Slot): void {
    const [first, last] = vault.shards;
    const count = last - first + 1;
    const [split, left] = this.#open(vault, "split", count);
    for (let n = 0; n < count; n++) {
      // The sats that do not divide go to the last, which is the safest.
      const odd = n === count - 1 ? left % BigInt(count) : 0n;
      split.outputs.push(this.#shard(`split-${first}`, first + n, n, left / BigInt(count) + odd));
    }
    this.#sweeps(first, split.outputs);
  }

  /** One sweep takes all of a split's shards, unless they are too many. Then several share them evenly. */
  #sweeps(first: number, shards: Slot[]): void {
    const each = 41 + Math.ceil(this.#witnessSize(shards.at(-1) as Slot) / 4);
    const count = Math.ceil(shards.length / Math.floor(SWEEP_ROOM / each));
    for (let n = 0; n < count; n++) {
      const [from, to] = [n, n + 1].map((edge) => Math.floor((edge * shards.length) / count)) as [
        number,
        number,
      ];
      const name = `split-${first}/sweep${n > 0 ? `-${n + 1}` : ""}`;
      this.#exit(name, "sweep", shards.slice(from, to), [first + from, first + to - 1]);
    }
  }

  #release(vault: Slot): void {
    const [first, last] = vault.shards;
    const [release, left] = this.#open(vault, "release", first < last ? 2 : 1);
    const share = left / BigInt(last - first + 1);
    release.outputs.push(this.#shard(`release-${first}`, first, 0, share));
    if (first < last) release.outputs.push(this.vault(first + 1, left - share));
  }

  #open(vault: Slot, kind: "split" | "release", outputs: number): [Sketch, bigint] {
    // Were a re-vault free to open at once, a chain of releases would ripen every shard together.
    const wait = vault.shards[0] === 1 ? 0 : this.#terms.step;
    const scripts = Array<number>(outputs).fill(WIDE_SCRIPT);
    return this.#add({ name: `${vault.name}/${kind}`, kind, wait, inputs: [vault] }, scripts);
  }

  #shard(opening: string, number: number, place: number, sats: bigint): Slot {
    const { delay, step } = this.#terms;
    const name = `${opening}/shard-${number}`;
    const shard: Slot = {
      name,
      kind: "shard",
      sats,
      shards: [number, number],
      delay: delay + place * step,
      spenders: [],
    };
    this.#afford(shard, sats - feeAt(this.#terms.feeRate, HOT_SPEND_VSIZE));
    this.#exits(shard);
    return shard;
  }

  #exits(slot: Slot): void {
    this.#exit(`${slot.name}/cold`, "cold", [slot], slot.shards);
    if (this.#burns) this.#exit(`${slot.name}/burn`, "burn", [slot], slot.shards);
  }

  #exit(
    name: string,
    kind: "cold" | "sweep" | "burn",
    inputs: Slot[],
    shards: Coin["shards"],
  ): void {
    const script = kind === "burn" ? WIDE_SCRIPT : this.#terms.coldScript.length / 2;
    const [sketch, sats] = this.#add({ name, kind, wait: 0, inputs }, [script]);
    const slot: Slot = {
      name,
      kind: kind === "burn" ? "burnt" : "cold",
      sats,
      shards,
      delay: 0,
      spenders: [],
    };
    if (kind !== "burn") this.#afford(slot, sats);
    sketch.outputs.push(slot);
  }

  /** Returns the step, as yet without outputs, and what its fee and its anchor leave for them. */
  #add(head: Omit<Sketch, "fee" | "outputs">, scripts: number[]): [Sketch, bigint] {
    const anchor = anchorFor(this.#terms);
    const outputs = [anchor.script.length, ...scripts].reduce((sum, length) => sum + 9 + length, 0);
    const witnesses = head.inputs.reduce((sum, slot) => sum + this.#witnessSize(slot), 2);
    const vsize = 10 + 41 * head.inputs.length + outputs + Math.ceil(witnesses / 4);
    const sketch = { ...head, fee: feeAt(this.#terms.feeRate, vsize), outputs: [] };
    for (const slot of head.inputs) slot.spenders.push(sketch);
    this.sketches.push(sketch);
    return [sketch, totalOf(head.inputs) - sketch.fee - anchor.sats];
  }

  #witnessSize(slot: Slot): number {
    const shape = `${slot.delay} ${choicesOf(slot)}`;
    const size = this.#witnessSizes.get(shape) ?? witnessSize(this.#terms, slot);
    this.#witnessSizes.set(shape, size);
    return size;
  }

  /** Refuses a tree in which a coin ends as dust, or with less than half of its share. */
  #afford({ name, shards: [first, last] }: Slot, left: bigint): void {
    const { amount, shards, feeRate } = this.#terms;
    const share = (amount * BigInt(last - first + 1)) / BigInt(shards);
    if (left >= DUST && 2n * left >= share) return;
    const kept = left > 0n ? counted(left, "sat") : "nothing";
    throw new VaultError(
      `Fees at ${feeRate} sat/vB would eat the amount: ${name} would keep ${kept} of its ${counted(share, "sat")}. Vault more, or use fewer shards or a lower fee rate.`,
    );
  }
}

/** The first vault, and every step after its parent. */
export function layOut(terms: Terms, burns: boolean): { root: Slot; sketches: Sketch[] } {
  const layout = new Layout(terms, burns);
  return { root: layout.vault(1, terms.amount), sketches: layout.sketches };
}
