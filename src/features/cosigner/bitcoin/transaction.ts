// Builds and signs 2-of-3 transactions, for the tower, the signing command and recovery alike.

import { setImmediate } from "node:timers/promises";
import type { HDKey } from "@scure/bip32";
import { Script, SigHash, Transaction } from "@scure/btc-signer";
import { sign, signSchnorr, verifySchnorr } from "tiny-secp256k1";
import {
  buildUnsigned,
  finalize,
  legacySighashAll,
  type Satisfaction,
} from "../../../lib/bitcoin/building.ts";
import { isStandardChain } from "../../../lib/bitcoin/chain-codes.ts";
import { isSignedBy, toScriptSignature } from "../../../lib/bitcoin/ecdsa.ts";
import { LENIENT } from "../../../lib/bitcoin/psbt.ts";
import type { Output, WholeTx } from "../../../lib/bitcoin/transaction.ts";
import {
  type AddressPath,
  type DerivedAddress,
  deriveAddress,
  type Holder,
  type Keys,
  type Leaf,
  PAIRS,
  type Pair,
  stepsTo,
} from "../../../lib/bitcoin/two-of-three.ts";

const TAPSCRIPT = 0xc0;

export interface Coin extends AddressPath {
  /** `txid:vout` */
  name: string;
  sats: bigint;
}

export type Input = Coin & { address: DerivedAddress };

/** One input's signatures, by key holder. */
export type Signatures = Partial<Record<Holder, Buffer>>;

/** Like `map`, but yields to the event loop between items, as each takes a few milliseconds. */
export async function mapYielding<T, Result>(
  items: T[],
  work: (item: T, n: number) => Result,
): Promise<Result[]> {
  const results: Result[] = [];
  for (const [n, item] of items.entries()) {
    if (n > 0) await setImmediate();
    results.push(work(item, n));
  }
  return results;
}

export function withAddresses(keys: Keys, coins: Coin[]): Promise<Input[]> {
  return mapYielding(coins, (coin) => ({ ...coin, address: deriveAddress(keys, coin) }));
}

/** The outputs are sorted by amount, so that their order does not tell which is change. */
export function unsignedOf(coins: Coin[], outputs: Output[]): Buffer {
  const sorted = outputs.toSorted((a, b) => Number(a.sats - b.sats));
  const spends = coins.map(({ name }) => name);
  return buildUnsigned(2, spends, sorted);
}

export function pairOf(a: Holder, b: Holder): Pair {
  return PAIRS.find(
    (pair) => pair.some((one) => one === a) && pair.some((one) => one === b),
  ) as Pair;
}

export const leafOf = ({ leaves = [] }: DerivedAddress, pair: Pair): Leaf =>
  leaves[PAIRS.indexOf(pair)] as Leaf;

/** An unsigned transaction, with input amounts and scripts that the signer has verified itself. */
export class UnsignedTx {
  readonly inputs: Input[];
  readonly #bytes: Buffer;
  readonly #transaction: Transaction;

  constructor(bytes: Buffer, inputs: Input[]) {
    this.inputs = inputs;
    this.#bytes = bytes;
    this.#transaction = Transaction.fromRaw(bytes, LENIENT);
  }

  #digest(n: number, pair: Pair, type: number): Uint8Array {
    const { address, sats } = this.inputs[n] as Input;
    const transaction = this.#transaction;
    if (address.witnessScript)
      return transaction.preimageWitnessV0(n, address.witnessScript, type, sats);
    if (address.redeemScript) return legacySighashAll(this.#bytes, n, address.redeemScript);
    const [scripts, amounts] = [
      this.inputs.map((one) => one.address.script),
      this.inputs.map((one) => one.sats),
    ];
    return transaction.preimageWitnessV1(
      n,
      scripts,
      type,
      amounts,
      undefined,
      leafOf(address, pair).script,
      TAPSCRIPT,
    );
  }

  /** `root` is the extended private key of one holder in `pair`. */
  sign(n: number, pair: Pair, root: HDKey): Buffer {
    const { address } = this.inputs[n] as Input;
    const key = root.derive(`m/${stepsTo(address).join("/")}`).privateKey as Uint8Array;
    if (address.type !== "p2tr")
      return toScriptSignature(sign(this.#digest(n, pair, SigHash.ALL), key));
    return Buffer.from(signSchnorr(this.#digest(n, pair, SigHash.DEFAULT), key));
  }

  /** Verifies a signature. Any sighash type other than ALL and DEFAULT fails. */
  isSigned(n: number, pair: Pair, holder: Holder, signature: Uint8Array): boolean {
    const { address } = this.inputs[n] as Input;
    const key = address.pubkeys[holder];
    if (address.type !== "p2tr")
      return isSignedBy(key, this.#digest(n, pair, SigHash.ALL), signature);
    const explicit = signature.length === 65 && signature[64] === SigHash.ALL;
    if (!explicit && signature.length !== 64) return false;
    const digest = this.#digest(n, pair, explicit ? SigHash.ALL : SigHash.DEFAULT);
    try {
      return verifySchnorr(digest, key.subarray(1), signature.subarray(0, 64));
    } catch {
      return false; // The library throws on a signature that is out of range.
    }
  }

  /** Returns the final transaction, given two signatures for each input. */
  complete(all: Signatures[]): WholeTx {
    const satisfactions = this.inputs.map(({ address }, n) => satisfy(address, all[n] ?? {}));
    return finalize(this.#bytes, satisfactions);
  }
}

function satisfy(address: DerivedAddress, signatures: Signatures): Satisfaction {
  const pair = PAIRS.find((holders) => holders.every((holder) => signatures[holder])) as Pair;
  const { pubkeys, chain } = address;
  // Signatures go in the order of their keys in the script.
  const ordered = isStandardChain(chain)
    ? pair.toSorted((a, b) => pubkeys[a].compare(pubkeys[b]))
    : pair;
  const both = ordered.map((holder) => signatures[holder] as Buffer);
  const { redeemScript, witnessScript } = address;
  if (witnessScript)
    return {
      scriptSig: Script.encode(redeemScript ? [redeemScript] : []),
      witness: [Buffer.of(), ...both, witnessScript],
    };
  if (redeemScript) return { scriptSig: Script.encode([0, ...both, redeemScript]) };
  const { script, control } = leafOf(address, pair);
  return { witness: [...both.reverse(), script, control] };
}
