import { RawTx, SigHash } from "@scure/btc-signer";
import { sha256d, uint32 } from "./bytes.ts";
import { type Output, parseWhole, type WholeTx } from "./transaction.ts";

/** The sequence number that signals replace-by-fee (BIP 125) and sets no relative timelock. */
const REPLACEABLE = 0xfffffffd;

/** Serializes a replaceable transaction without signatures. Each of `spends` is `txid:vout`. */
export function buildUnsigned(version: number, spends: string[], outputs: Output[]): Buffer {
  const encoded = RawTx.encode({
    version,
    lockTime: 0,
    segwitFlag: false,
    witnesses: undefined,
    inputs: spends.map((name) => ({
      txid: Buffer.from(name.slice(0, 64), "hex"),
      index: Number(name.slice(65)),
      finalScriptSig: Buffer.of(),
      sequence: REPLACEABLE,
    })),
    outputs: outputs.map(({ sats, script }) => ({ amount: sats, script })),
  });
  return Buffer.from(encoded);
}

/** What satisfies the script of one input. */
export interface Satisfaction {
  scriptSig?: Uint8Array;
  witness?: Uint8Array[];
}

function encodeWith(unsigned: Uint8Array, satisfactions: Satisfaction[]): Buffer {
  const raw = RawTx.decode(unsigned);
  const inputs = raw.inputs.map((input, n) => ({
    ...input,
    finalScriptSig: satisfactions[n]?.scriptSig ?? Buffer.of(),
  }));
  const all = inputs.map((_, n) => satisfactions[n]?.witness ?? []);
  const segwitFlag = all.some((witness) => witness.length > 0);
  const witnesses = segwitFlag ? all : undefined;
  return Buffer.from(RawTx.encode({ ...raw, inputs, segwitFlag, witnesses }));
}

/** The signed transaction, given one satisfaction for each input. */
export function finalize(unsigned: Uint8Array, satisfactions: Satisfaction[]): WholeTx {
  return parseWhole(encodeWith(unsigned, satisfactions));
}

/**
 * What a pre-segwit SIGHASH_ALL signature of input `n` signs: the transaction with `script` in that
 * input and the others empty. `script` must have no OP_CODESEPARATOR, as that is not stripped.
 */
export function legacySighashAll(unsigned: Uint8Array, n: number, script: Uint8Array): Buffer {
  const others: Satisfaction[] = Array.from({ length: n }, () => ({}));
  const preimage = encodeWith(unsigned, [...others, { scriptSig: script }]);
  return sha256d(Buffer.concat([preimage, uint32(SigHash.ALL)]));
}
