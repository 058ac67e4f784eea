import { RawTx } from "@scure/btc-signer";
import { batches } from "../batches.ts";
import { hashFromWire, sha256d } from "../bitcoin/bytes.ts";
import { templateHasher } from "../bitcoin/ctv.ts";
import type { Output } from "../bitcoin/transaction.ts";
import { VaultError } from "./errors.ts";
import { anchorFor, layOut, type PlannedCoin, type PlannedTx, versionFor } from "./layout.ts";
import {
  branchSelectors,
  type PlannedInput,
  p2wsh,
  UNSPENDABLE,
  witnessScriptOf,
} from "./scripts.ts";
import { checkTerms, type Terms } from "./terms.ts";
import { type Coin, makerOf, type Step, voutOf } from "./tree.ts";

/** The sequence of an input that has no relative timelock. */
export const REPLACEABLE = 0xfffffffd;

/** A step that is ready to be signed. */
export interface Draft extends Step {
  unsigned: Buffer;
  inputs: PlannedInput[];
}

/** A tree with all its scripts. Only its txids depend on the funding. */
export class Plan {
  readonly terms: Terms;
  readonly #root: PlannedCoin;
  readonly #transactions: PlannedTx[];
  readonly #scripts = new Map<PlannedCoin, Buffer>();
  readonly #hashers = new Map<PlannedTx, (index: number) => Buffer>();

  /** Throws a `VaultError` unless the terms make a sound tree. */
  constructor(terms: Terms, { burns = false } = {}) {
    checkTerms(terms);
    if (burns && terms.covenant === "ctv") {
      throw new VaultError(
        "Under OP_CHECKTEMPLATEVERIFY a burn needs no signature, so it could not be kept apart. Choose one of the two.",
      );
    }
    this.terms = terms;
    ({ root: this.#root, transactions: this.#transactions } = layOut(terms, burns));
  }

  /** The output script that the funding has to pay. */
  get script(): Buffer {
    return this.#scriptOf(this.#root);
  }

  /** The first vault's coin, for a funding that pays it at `outpoint`. */
  rootAt(outpoint: string): Coin {
    return coinOf(this.#root, outpoint);
  }

  /** Every step, for a funding that pays at `outpoint`. Each passes through `finish` as it is made. */
  async drafts(outpoint: string, finish?: (draft: Draft) => Promise<Draft>): Promise<Draft[]> {
    const outpoints = new Map([[this.#root, outpoint]]);
    const drafts: Draft[] = [];
    for await (const batch of batches(this.#transactions, 100)) {
      for (const tx of batch) {
        const spends = tx.inputs.map((planned) => outpoints.get(planned) as string);
        const draft = this.#draft(tx, spends);
        for (const [n, planned] of tx.outputs.entries())
          outpoints.set(planned, `${draft.txid}:${n + 1}`);
        drafts.push(finish ? await finish(draft) : draft);
      }
    }
    return drafts;
  }

  #draft(tx: PlannedTx, spends: string[]): Draft {
    const { name, kind, wait, fee } = tx;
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
      outputs: this.#outputsOf(tx).map(({ sats, script }) => ({ amount: sats, script })),
    });
    const txid = hashFromWire(sha256d(encoded));
    return {
      ...{ name, kind, txid, spends, wait, fee },
      coins: tx.outputs.map((planned, n) => coinOf(planned, `${txid}:${n + 1}`)),
      anchor: anchorFor(this.terms).sats,
      unsigned: Buffer.from(encoded),
      inputs: tx.inputs.map((planned) => ({
        sats: planned.sats,
        lock: this.#witnessScriptOf(planned),
        route: branchSelectors(
          this.terms,
          planned,
          planned.spenders.indexOf(tx),
          planned.spenders.length,
        ),
      })),
    };
  }

  #outputsOf({ outputs }: PlannedTx): Output[] {
    const coins = outputs.map((planned) => ({
      sats: planned.sats,
      script: this.#scriptOf(planned),
    }));
    return [anchorFor(this.terms), ...coins];
  }

  #scriptOf(planned: PlannedCoin): Buffer {
    if (planned.kind === "cold") return Buffer.from(this.terms.coldScript, "hex");
    return planned.kind === "burnt" ? UNSPENDABLE : p2wsh(this.#witnessScriptOf(planned));
  }

  /** Cached, because a BIP 119 script commits to every transaction below it in the tree. */
  #witnessScriptOf(planned: PlannedCoin): Buffer {
    const known = this.#scripts.get(planned);
    if (known) return known;
    const spenders = this.terms.covenant === "ctv" ? planned.spenders : [];
    const templates = spenders.map((tx) => this.#hasherOf(tx)(tx.inputs.indexOf(planned)));
    const script = witnessScriptOf(this.terms, planned, templates);
    this.#scripts.set(planned, script);
    return script;
  }

  #hasherOf(tx: PlannedTx): (index: number) => Buffer {
    const known = this.#hashers.get(tx);
    if (known) return known;
    const inputs = tx.inputs.map(() => ({ sequence: tx.wait || REPLACEABLE }));
    const outputs = this.#outputsOf(tx);
    const hasher = templateHasher({
      version: versionFor(this.terms),
      lockTime: 0,
      inputs,
      outputs,
    });
    this.#hashers.set(tx, hasher);
    return hasher;
  }
}

function coinOf({ spenders: _, ...coin }: PlannedCoin, outpoint: string): Coin {
  return { outpoint, ...coin };
}
