import { setImmediate } from "node:timers/promises";
import { RawTx, SigHash, Transaction } from "@scure/btc-signer";
import type { Hash } from "../bitcoin/bytes.ts";
import { isSignedBy, toScriptSignature } from "../bitcoin/ecdsa.ts";
import { LENIENT } from "../bitcoin/psbt.ts";
import { parseWhole } from "../bitcoin/transaction.ts";
import type { EphemeralKey } from "./ephemeral.ts";
import { reading, VaultError } from "./errors.ts";
import type { Draft } from "./plan.ts";
import { type PlannedInput, witnessOf } from "./scripts.ts";
import type { Terms } from "./terms.ts";

/** Told how many inputs have been signed or checked. */
export type Progress = (work: "Signing" | "Verifying", done: number, total: number) => void;

/** One key's signatures: for each txid, one for each input. */
export type Signatures = Map<Hash, Buffer[]>;

/** Yield to the event loop this often, so that a large tree does not stall the program. */
const INPUTS_PER_YIELD = 10;

/** Visits every input. Its sighash is computed only if `visit` asks for it. */
async function eachInput(
  drafts: Draft[],
  visit: (draft: Draft, n: number, digest: () => Uint8Array) => void,
  report: (done: number, total: number) => void,
): Promise<void> {
  const total = drafts.reduce((sum, { inputs }) => sum + inputs.length, 0);
  let done = 0;
  for (const draft of drafts) {
    const transaction = Transaction.fromRaw(draft.unsigned, LENIENT);
    for (const [n, { lock, sats }] of draft.inputs.entries()) {
      visit(draft, n, () => transaction.preimageWitnessV0(n, lock, SigHash.ALL, sats));
      if (++done % INPUTS_PER_YIELD > 0 && done < total) continue;
      report(done, total);
      await setImmediate();
    }
  }
}

/** Signs every draft, and wipes the key whatever happens. */
export async function signAll(
  key: EphemeralKey,
  drafts: Draft[],
  progress?: Progress,
): Promise<Signatures> {
  const signatures: Signatures = new Map(drafts.map(({ txid }) => [txid, []]));
  try {
    await eachInput(
      drafts,
      ({ txid }, _, digest) => signatures.get(txid)?.push(toScriptSignature(key.sign(digest()))),
      (done, total) => progress?.("Signing", done, total),
    );
    return signatures;
  } finally {
    key.wipe();
  }
}

/** Serialises a draft with its witnesses. `signers` are in the order of the ephemeral keys. */
export function assemble(draft: Draft, signers: Signatures[]): Buffer {
  const witnesses = draft.inputs.map((input, n) =>
    witnessOf(
      input,
      signers.map((signer) => signer.get(draft.txid)?.[n] ?? Buffer.of()),
    ),
  );
  return Buffer.from(
    RawTx.encode({ ...RawTx.decode(draft.unsigned), segwitFlag: true, witnesses }),
  );
}

/** Checks every witness, from the bytes that would be broadcast. */
export function verifyAll(
  { ephemeralKeys }: Terms,
  drafts: Draft[],
  progress?: Progress,
): Promise<void> {
  const keys = ephemeralKeys.map((key) => Buffer.from(key, "hex"));
  let witnesses: Buffer[][] = [];
  function verifyInput(
    { name, inputs, raw, unsigned }: Draft,
    n: number,
    digestOf: () => Uint8Array,
  ): void {
    if (n === 0) ({ witnesses } = reading(name, () => parseWhole(raw ?? unsigned)));
    const witness = witnesses[n] ?? [];
    const signatures = witness.slice(0, keys.length).reverse();
    const planned = witnessOf(inputs[n] as PlannedInput, signatures);
    if (
      witness.length !== planned.length ||
      !planned.every((item, at) => witness[at]?.equals(item))
    ) {
      throw new VaultError(`${name} does not have the planned witness, in input ${n}.`);
    }
    const digest = digestOf();
    if (keys.every((key, at) => isSignedBy(key, digest, signatures[at] as Buffer))) return;
    throw new VaultError(`${name} has a bad signature, in input ${n}.`);
  }
  return eachInput(drafts, verifyInput, (done, total) => progress?.("Verifying", done, total));
}

type StoredTx = { name: string; txid: Hash; hex: string };

/** Pairs each draft with its signed transaction. Refuses a list with any missing or extra. */
export function attachSigned(drafts: Draft[], signed: StoredTx[]): Draft[] {
  const attached = drafts.map(signedAttacher(signed));
  checkCount(drafts, signed);
  return attached;
}

/** Like `attachSigned`, for one draft at a time. */
export function signedAttacher(signed: StoredTx[]): (draft: Draft) => Draft {
  const byName = new Map(signed.map((one) => [one.name, one]));
  return (draft) => {
    const found = byName.get(draft.name);
    if (!found) throw new VaultError(`The transaction ${draft.name} is missing.`);
    const raw = Buffer.from(found.hex, "hex");
    const { txid } = reading(draft.name, () => parseWhole(raw));
    if (txid === draft.txid && txid === found.txid) return { ...draft, raw };
    throw new VaultError(`${draft.name} is not the transaction that the vault's terms call for.`);
  };
}

export function checkCount(drafts: Draft[], signed: StoredTx[]): void {
  if (signed.length === drafts.length) return;
  throw new VaultError(`There are ${signed.length} transactions, where ${drafts.length} belong.`);
}
