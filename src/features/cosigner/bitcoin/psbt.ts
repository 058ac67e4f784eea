import { RawTx, TaprootControlBlock, Transaction } from "@scure/btc-signer";
import { tapLeafHash } from "@scure/btc-signer/payment.js";
import { LENIENT, writePsbt } from "../../../lib/bitcoin/psbt.ts";
import {
  HOLDERS,
  type Holder,
  type Keys,
  type Lock,
  PAIRS,
  type Pair,
} from "../../../lib/bitcoin/two-of-three.ts";
import { originOf } from "./keys.ts";
import { type Input, leafOf, pairOf } from "./transaction.ts";

const TAPSCRIPT = Buffer.of(0xc0);
const WITH_BELFRY = PAIRS.filter((pair) => pair[1] === "belfry");

export const leafHashOf = (lock: Lock, pair: Pair): Buffer =>
  Buffer.from(tapLeafHash(leafOf(lock, pair).script));

/** What tells a signer that an input or an output is this wallet's. */
function derivationOf(keys: Keys, lock: Lock): object {
  const { redeemScript, witnessScript, pubkeys } = lock;
  if (lock.type !== "p2tr") {
    const bip32Derivation = HOLDERS.map((holder) => [
      pubkeys[holder],
      originOf(keys[holder], lock),
    ]);
    return {
      bip32Derivation,
      ...(redeemScript && { redeemScript }),
      ...(witnessScript && { witnessScript }),
    };
  }
  const tapBip32Derivation = HOLDERS.map((holder) => {
    const pairs = WITH_BELFRY.filter((pair) => pair.some((one) => one === holder));
    const hashes = pairs.map((pair) => leafHashOf(lock, pair));
    return [pubkeys[holder].subarray(1), { hashes, der: originOf(keys[holder], lock) }];
  });
  return { tapBip32Derivation };
}

interface Contents {
  keys: Keys;
  unsigned: Buffer;
  inputs: Input[];
  /** By txid. With these, a signer need not take our word for the amounts. */
  parents: Map<string, Uint8Array>;
  change: Lock[];
}

export function psbtOf({ keys, unsigned, inputs, parents, change }: Contents): string {
  const { version, lockTime, ...raw } = RawTx.decode(unsigned);
  const psbt = new Transaction({ ...LENIENT, version, lockTime });
  for (const [n, { name, sats, lock }] of inputs.entries()) {
    const { txid, index, sequence } = raw.inputs[n] as (typeof raw.inputs)[number];
    const leaves = lock.leaves && WITH_BELFRY.map((pair) => leafOf(lock, pair));
    psbt.addInput({
      ...{ txid, index, sequence },
      nonWitnessUtxo: parents.get(name.slice(0, 64)),
      ...(lock.type !== "p2sh" && { witnessUtxo: { script: lock.script, amount: sats } }),
      ...derivationOf(keys, lock),
      ...(leaves && {
        tapLeafScript: leaves.map(({ script, control }) => [
          TaprootControlBlock.decode(control),
          Buffer.concat([script, TAPSCRIPT]),
        ]),
      }),
    });
  }
  for (const output of raw.outputs) {
    const lock = change.find(({ script }) => script.equals(output.script));
    psbt.addOutput({ ...output, ...(lock && derivationOf(keys, lock)) });
  }
  return writePsbt(psbt);
}

type PsbtInput = ReturnType<Transaction["getInput"]>;
export type SignedInput = {
  [Field in "partialSig" | "tapScriptSig"]?: PsbtInput[Field] | undefined;
};

/** What a PSBT offers as this holder's signature of an input, to go with Belfry's. */
export function signatureIn(input: SignedInput, lock: Lock, holder: Holder): Buffer | undefined {
  const key = lock.pubkeys[holder];
  const found =
    lock.type === "p2tr"
      ? input.tapScriptSig?.find(
          ([{ pubKey, leafHash }]) =>
            key.subarray(1).equals(pubKey) &&
            leafHashOf(lock, pairOf(holder, "belfry")).equals(leafHash),
        )
      : input.partialSig?.find(([pubkey]) => key.equals(pubkey));
  return found && Buffer.from(found[1]);
}

export function addSignature(
  psbt: Transaction,
  n: number,
  lock: Lock,
  holder: Holder,
  signature: Buffer,
): void {
  const key = lock.pubkeys[holder];
  if (lock.type !== "p2tr") psbt.updateInput(n, { partialSig: [[key, signature]] }, true);
  else {
    const leafHash = leafHashOf(lock, pairOf(holder, "belfry"));
    psbt.updateInput(
      n,
      { tapScriptSig: [[{ pubKey: key.subarray(1), leafHash }, signature]] },
      true,
    );
  }
}
