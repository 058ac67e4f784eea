// A rescue file holds no trigger, but enough to verify its signatures: the witness shows the coin's
// script, and the outputs and the fee add up to its amount.
import { SigHash, Transaction } from "@scure/btc-signer";
import { hash160 } from "@scure/btc-signer/utils.js";
import { isSignedBy } from "../../lib/bitcoin/ecdsa.ts";
import { totalOf } from "../../lib/bitcoin/fees.ts";
import { LENIENT } from "../../lib/bitcoin/psbt.ts";
import type { Rung } from "./ladder.ts";

/**
 * The Rewind app's script, in hex, with the hash of the rescue's key captured:
 * `<hot> CHECKSIG NOTIF DUP HASH160 <hash> EQUALVERIFY CHECKSIG ELSE <delay> CSV ENDIF`.
 */
const APP_SCRIPT = /^21.{66}ac6476a914(.{40})88ac67(?:..){1,4}b268$/;

const SIGHASH_TYPES: number[] = Object.values(SigHash).filter((type) => type !== SigHash.DEFAULT);

/** BIP 68: an input with this bit has no relative lock, and the low bits hold one otherwise. */
const [NO_RELATIVE_LOCK, RELATIVE_LOCK] = [0x8000_0000, 0xffff];

export type SignatureVerdict = "valid" | "unknown script" | { fault: string };

/** A `fault` completes "It …". */
export function verifySignature({ raw, spends, witnesses, outputs, fee }: Rung): SignatureVerdict {
  const [witness = []] = witnesses;
  const script = witness.at(-1) ?? Buffer.of();
  const keyHash = APP_SCRIPT.exec(script.toString("hex"))?.[1];
  if (!keyHash || spends.length > 1) return "unknown script";
  const [signature, key, hotSignature] = witness;
  if (!signature || !key || hotSignature?.length !== 0 || witness.length !== 4)
    return { fault: "does not take the rescue's path through the vault's script" };
  if (Buffer.from(hash160(key)).toString("hex") !== keyHash)
    return { fault: "has a signature by another key than the vault's script names" };

  const transaction = Transaction.fromRaw(raw, { ...LENIENT, allowUnknownVersion: true });
  const type = signature.at(-1) ?? 0;
  const isValid =
    SIGHASH_TYPES.includes(type) &&
    isSignedBy(
      key,
      transaction.preimageWitnessV0(0, script, type, totalOf(outputs) + fee),
      Buffer.concat([signature.subarray(0, -1), Buffer.of(SigHash.ALL)]),
    );
  if (!isValid) return { fault: "has a signature that is not valid" };
  const { sequence = NO_RELATIVE_LOCK } = transaction.getInput(0);
  const waits = transaction.version > 1 && sequence < NO_RELATIVE_LOCK && sequence & RELATIVE_LOCK;
  return waits ? { fault: "has a timelock of its own, and cannot be sent at once" } : "valid";
}
