import { RawTx } from "@scure/btc-signer";
import { batches } from "../batches.ts";
import { hashFromWire, sha256d } from "../bitcoin/bytes.ts";
import { templateHasher } from "../bitcoin/ctv.ts";
import type { Output } from "../bitcoin/transaction.ts";
import { VaultError } from "./errors.ts";
import { anchorFor, layOut, type Sketch, type Slot, versionFor } from "./layout.ts";
import { lockOf, p2wsh, routeOf, UNSPENDABLE, type Unlocking } from "./scripts.ts";
import { checkTerms, type Terms } from "./terms.ts";
import { type Coin, makerOf, type Step, voutOf } from "./tree.ts";

/** The sequence of an input that has no relative timelock. */
export const REPLACEABLE = 0xfffffffd;

/** A step that is ready to be signed. */
export interface Draft extends Step {
  unsigned: Buffer;
  inputs: Unlocking[];
}

/** A tree with all its scripts. Only its txids depend on the funding. */
export class Plan {
  readonly terms: Terms;
  readonly #root: Slot;
  readonly #sketches: Sketch[];
  readonly #locks = new Map<Slot, Buffer>();
  readonly #hashers = new Map<Sketch, (index: number) => Buffer>();

  /** Throws a `VaultError` unless the terms make a sound tree. */
  constructor(terms: Terms, { burns = false } = {}) {
    checkTerms(terms);
    if (burns && terms.covenant === "ctv") {
      throw new VaultError(
        "Under OP_CHECKTEMPLATEVERIFY a burn needs no signature, so it could not be kept apart. Choose one of the two.",
      );
    }
    this.terms = terms;
    ({ root: this.#root, sketches: this.#sketches } = layOut(terms, burns));
  }

  /** What the funding has to pay. */
  get script(): Buffer {
    return this.#scriptOf(this.#root);
  }

  /** The first vault, as the funding makes it at `outpoint`. */
  rootAt(outpoint: string): Coin {
    return coinOf(this.#root, outpoint);
  }

  /** Every step, for a funding that pays at `outpoint`. Each passes through `finish` as it is made. */
  async drafts(outpoint: string, finish?: (draft: Draft) => Promise<Draft>): Promise<Draft[]> {
    const outpoints = new Map([[this.#root, outpoint]]);
    const drafts: Draft[] = [];
    for await (const batch of batches(this.#sketches, 100)) {
      for (const sketch of batch) {
        const draft = this.#draft(
          sketch,
          sketch.inputs.map((slot) => outpoints.get(slot) as string),
        );
        for (const [n, slot] of sketch.outputs.entries())
          outpoints.set(slot, `${draft.txid}:${n + 1}`);
        drafts.push(finish ? await finish(draft) : draft);
      }
    }
    return drafts;
  }

  #draft(sketch: Sketch, spends: string[]): Draft {
    const { name, kind, wait, fee } = sketch;
    const encoded = RawTx.encode({
      version: versionFor(this.terms),
      lockTime: 0,
      segwitFlag: false,
      witnesses: undefined,
      inputs: spends.map((point) => ({
        txid: Buffer.from(makerOf(point), "hex"),
        index: voutOf(point),
        sequence: wait || REPLACEABLE,
        finalScriptSig: Buffer.of(),
      })),
      outputs: this.#outputsOf(sketch).map(({ sats, script }) => ({ amount: sats, script })),
    });
    const txid = hashFromWire(sha256d(encoded));
    return {
      ...{ name, kind, txid, spends, wait, fee },
      coins: sketch.outputs.map((slot, n) => coinOf(slot, `${txid}:${n + 1}`)),
      anchor: anchorFor(this.terms).sats,
      unsigned: Buffer.from(encoded),
      inputs: sketch.inputs.map((slot) => ({
        sats: slot.sats,
        lock: this.#lockOf(slot),
        route: routeOf(this.terms, slot, slot.spenders.indexOf(sketch), slot.spenders.length),
      })),
    };
  }

  #outputsOf({ outputs }: Sketch): Output[] {
    const coins = outputs.map((slot) => ({ sats: slot.sats, script: this.#scriptOf(slot) }));
    return [anchorFor(this.terms), ...coins];
  }

  #scriptOf(slot: Slot): Buffer {
    if (slot.kind === "cold") return Buffer.from(this.terms.coldScript, "hex");
    return slot.kind === "burnt" ? UNSPENDABLE : p2wsh(this.#lockOf(slot));
  }

  /** Under BIP 119 a lock depends on all that lies below it. */
  #lockOf(slot: Slot): Buffer {
    const spenders = this.terms.covenant === "ctv" ? slot.spenders : [];
    const lock =
      this.#locks.get(slot) ??
      lockOf(
        this.terms,
        slot,
        spenders.map((sketch) => this.#hasherOf(sketch)(sketch.inputs.indexOf(slot))),
      );
    this.#locks.set(slot, lock);
    return lock;
  }

  #hasherOf(sketch: Sketch): (index: number) => Buffer {
    const inputs = sketch.inputs.map(() => ({ sequence: sketch.wait || REPLACEABLE }));
    const hasher =
      this.#hashers.get(sketch) ??
      templateHasher({
        version: versionFor(this.terms),
        lockTime: 0,
        inputs,
        outputs: this.#outputsOf(sketch),
      });
    this.#hashers.set(sketch, hasher);
    return hasher;
  }
}

function coinOf({ spenders: _, ...coin }: Slot, outpoint: string): Coin {
  return { outpoint, ...coin };
}
