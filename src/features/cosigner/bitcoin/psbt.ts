import { RawTx, Script, TaprootControlBlock, Transaction } from "@scure/btc-signer";
import { tapLeafHash } from "@scure/btc-signer/payment.js";
import { type Job, offload } from "../../../core/threads/pool.ts";
import { finalize } from "../../../lib/bitcoin/building.ts";
import { MalformedError } from "../../../lib/bitcoin/bytes.ts";
import {
  isPsbt,
  LENIENT,
  readPsbt,
  unwrap,
  withoutParents,
  writePsbt,
} from "../../../lib/bitcoin/psbt.ts";
import {
  type AddressPath,
  type DerivedAddress,
  deriveAddress,
  HOLDERS,
  type Holder,
  type Keys,
  PAIRS,
  type Pair,
} from "../../../lib/bitcoin/two-of-three.ts";
import { withGlobalXpubs } from "../../../lib/bitcoin/xpubs.ts";
import { originOf } from "./keys.ts";
import {
  type Coin,
  type Input,
  leafOf,
  mapYielding,
  pairOf,
  withAddresses,
} from "./transaction.ts";

const TAPSCRIPT = Buffer.of(0xc0);
const WITH_BELFRY = PAIRS.filter((pair) => pair[1] === "belfry");

export const leafHashOf = (address: DerivedAddress, pair: Pair): Buffer =>
  Buffer.from(tapLeafHash(leafOf(address, pair).script));

/** The PSBT fields by which a signer recognises an input or an output as this wallet's. */
function derivationOf(keys: Keys, address: DerivedAddress): object {
  const { redeemScript, witnessScript, pubkeys } = address;
  if (address.type !== "p2tr") {
    const bip32Derivation = HOLDERS.map((holder) => [
      pubkeys[holder],
      originOf(keys[holder], address),
    ]);
    return {
      bip32Derivation,
      ...(redeemScript && { redeemScript }),
      ...(witnessScript && { witnessScript }),
    };
  }
  const tapBip32Derivation = HOLDERS.map((holder) => {
    const pairs = WITH_BELFRY.filter((pair) => pair.some((one) => one === holder));
    const hashes = pairs.map((pair) => leafHashOf(address, pair));
    return [pubkeys[holder].subarray(1), { hashes, der: originOf(keys[holder], address) }];
  });
  return { tapBip32Derivation };
}

interface Contents {
  keys: Keys;
  unsigned: Buffer;
  inputs: Input[];
  /** By txid. They let a signer verify the input amounts without trusting the tower. */
  parents: Map<string, Uint8Array>;
  change: DerivedAddress[];
}

export function psbtOf({ keys, unsigned, inputs, parents, change }: Contents): string {
  const { version, lockTime, ...raw } = RawTx.decode(unsigned);
  const psbt = new Transaction({ ...LENIENT, version, lockTime });
  for (const [n, { name, sats, address }] of inputs.entries()) {
    const { txid, index, sequence } = raw.inputs[n] as (typeof raw.inputs)[number];
    const leaves = address.leaves && WITH_BELFRY.map((pair) => leafOf(address, pair));
    psbt.addInput({
      ...{ txid, index, sequence },
      nonWitnessUtxo: parents.get(name.slice(0, 64)),
      ...(address.type !== "p2sh" && { witnessUtxo: { script: address.script, amount: sats } }),
      ...derivationOf(keys, address),
      ...(leaves && {
        tapLeafScript: leaves.map(({ script, control }) => [
          TaprootControlBlock.decode(control),
          Buffer.concat([script, TAPSCRIPT]),
        ]),
      }),
    });
  }
  for (const output of raw.outputs) {
    const address = change.find(({ script }) => script.equals(output.script));
    psbt.addOutput({ ...output, ...(address && derivationOf(keys, address)) });
  }
  return withGlobalXpubs(
    writePsbt(psbt),
    HOLDERS.map((holder) => keys[holder]),
  );
}

type PsbtInput = ReturnType<Transaction["getInput"]>;
export type SignedInput = {
  [Field in "partialSig" | "tapScriptSig"]?: PsbtInput[Field] | undefined;
} & {
  /** Set for a finalized input: what may be its signatures, which no longer name their keys. */
  final?: Uint8Array[] | undefined;
};

/** The holder's signature of an input, unverified. In taproot, only for the leaf shared with Belfry. */
export function signatureIn(
  input: SignedInput,
  address: DerivedAddress,
  holder: Holder,
): Buffer | undefined {
  const key = address.pubkeys[holder];
  const found =
    address.type === "p2tr"
      ? input.tapScriptSig?.find(
          ([{ pubKey, leafHash }]) =>
            key.subarray(1).equals(pubKey) &&
            leafHashOf(address, pairOf(holder, "belfry")).equals(leafHash),
        )
      : input.partialSig?.find(([pubkey]) => key.equals(pubkey));
  return found && Buffer.from(found[1]);
}

export function addSignature(
  psbt: Transaction,
  n: number,
  address: DerivedAddress,
  holder: Holder,
  signature: Buffer,
): void {
  const key = address.pubkeys[holder];
  if (address.type !== "p2tr") psbt.updateInput(n, { partialSig: [[key, signature]] }, true);
  else {
    const leafHash = leafHashOf(address, pairOf(holder, "belfry"));
    psbt.updateInput(
      n,
      { tapScriptSig: [[{ pubKey: key.subarray(1), leafHash }, signature]] },
      true,
    );
  }
}

/**
 * A PSBT may hold megabytes, so larger ones go to a worker thread. Smaller ones are not worth its
 * start.
 */
const MAX_INLINE_BYTES = 12_000;

/** Roughly what the keys and scripts of one input or change output add to a PSBT. */
const BYTES_PER_ADDRESS = 700;

/** The only parts of a submitted PSBT that Belfry reads. */
export interface SubmittedPsbt {
  unsigned: Uint8Array;
  inputs: SignedInput[];
}

export interface PsbtRequest {
  keys: Keys;
  unsigned: Uint8Array;
  coins: Coin[];
  parents: Map<string, Uint8Array>;
  change: AddressPath[];
}

/** An empty item for OP_CHECKMULTISIG, and then at most a place for each key's signature. */
const SIGNATURE_PLACES = 4;

/** No transaction that nodes relay has more. */
const MAX_TRANSACTION_BYTES = 400_000;

function stackOf(scriptSig: Uint8Array): unknown[] {
  try {
    return Script.decode(scriptSig);
  } catch {
    throw new MalformedError("it has a damaged scriptSig");
  }
}

function finalSignaturesIn(
  witness: Uint8Array[] = [],
  scriptSig: Uint8Array = Buffer.of(),
): Uint8Array[] | undefined {
  const stack = witness.length > 0 ? witness : stackOf(scriptSig);
  if (stack.length === 0) return undefined;
  const items = stack.slice(0, SIGNATURE_PLACES).filter((item) => item instanceof Uint8Array);
  return items.filter(({ length }) => length >= 64 && length <= 73);
}

/** Some signers return the transaction itself, with the signatures that it has so far. */
function decodeTransaction(bytes: Uint8Array): SubmittedPsbt {
  try {
    const { inputs, witnesses } = RawTx.decode(bytes);
    return {
      unsigned: finalize(bytes, []).raw,
      inputs: inputs.map(({ finalScriptSig }, n) => ({
        final: finalSignaturesIn(witnesses?.[n], finalScriptSig),
      })),
    };
  } catch {
    throw new MalformedError("it is not a PSBT, nor a whole transaction");
  }
}

export function decodeSubmittedPsbt(bytes: Uint8Array): SubmittedPsbt {
  if (!isPsbt(Buffer.from(bytes))) return decodeTransaction(bytes);
  const psbt = readPsbt(bytes);
  const inputs = Array.from({ length: psbt.inputsLength }, (_, n) => {
    const { partialSig, tapScriptSig, finalScriptWitness, finalScriptSig } = psbt.getInput(n);
    return {
      partialSig,
      tapScriptSig,
      final: finalSignaturesIn(finalScriptWitness, finalScriptSig),
    };
  });
  return { unsigned: psbt.unsignedTx, inputs };
}

export async function encodeUnsignedPsbt(request: PsbtRequest): Promise<string> {
  const { keys, unsigned, coins, parents, change } = request;
  return psbtOf({
    keys,
    parents,
    unsigned: Buffer.from(unsigned),
    inputs: await withAddresses(keys, coins),
    change: await mapYielding(change, (path) => deriveAddress(keys, path)),
  });
}

async function run<Input, Output>(
  work: Job<Input, Output>["work"],
  input: Input,
  { size, owner }: { size: number; owner: string },
): Promise<Output> {
  return size <= MAX_INLINE_BYTES
    ? work(input)
    : offload({ url: import.meta.url, work }, input, owner);
}

export async function readSubmittedPsbt(given: string, owner: string): Promise<SubmittedPsbt> {
  const whole = unwrap(given);
  if (!isPsbt(whole) && whole.length > MAX_TRANSACTION_BYTES)
    throw new MalformedError("it is too large for a transaction that nodes relay");
  const bytes = isPsbt(whole) ? withoutParents(whole) : whole;
  return run(decodeSubmittedPsbt, bytes, { size: bytes.length, owner });
}

export function writeUnsignedPsbt(request: PsbtRequest, owner: string): Promise<string> {
  const { unsigned, coins, parents, change } = request;
  const transactions = [unsigned, ...coins.map(({ name }) => parents.get(name.slice(0, 64)))];
  const size = transactions.reduce((sum, bytes) => sum + (bytes?.length ?? 0), 0);
  const addresses = coins.length + change.length;
  return run(encodeUnsignedPsbt, request, { size: size + addresses * BYTES_PER_ADDRESS, owner });
}
