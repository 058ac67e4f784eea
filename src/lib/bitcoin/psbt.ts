import { Transaction } from "@scure/btc-signer";
import { reasonOf } from "../errors.ts";
import { decodeText, oneLine } from "../text.ts";
import { MalformedError, Reader } from "./bytes.ts";

const MAGIC = Buffer.from("70736274ff", "hex");

/** Field 0 is an input's parent transaction, or an output's redeem script, which has at most so many bytes. */
const MAX_REDEEM_SCRIPT = 520;

/** Limits on a PSBT without its parent transactions, well above what a standard transaction needs. */
const LIMITS = { fields: 30_000, bytes: 2 ** 20, transactionBytes: 110_000 };

/** Wallets add fields of their own, and expect them back. */
export const LENIENT = {
  allowUnknownOutputs: true,
  allowUnknownInputs: true,
  allowLegacyWitnessUtxo: true,
  disableScriptCheck: true,
  unknown: "ignore",
  proprietary: "ignore",
} as const;

/** A PSBT or a transaction as wallets export them: binary, hex, base64, or a node's JSON reply. */
export function unwrap(given: Uint8Array | string): Buffer {
  const bytes = typeof given === "string" ? Buffer.of() : Buffer.from(given);
  if (isPsbt(bytes) || (bytes.length >= 4 && [1, 2, 3].includes(bytes.readUInt32LE(0))))
    return bytes;
  const whole = typeof given === "string" ? given : decodeText(bytes);
  const text = (/"(?:psbt|hex)"\s*:\s*"([^"]*)"/.exec(whole)?.[1] ?? whole).replace(/[\s"\\]/g, "");
  if (text === "") throw new MalformedError("it is empty");
  if (text.length % 2 === 0 && /^[0-9a-f]+$/i.test(text)) return Buffer.from(text, "hex");
  if (/^cHNidP[\w+/-]+=*$/.test(text)) return Buffer.from(text, "base64");
  throw new MalformedError("it is not a PSBT in binary, base64 or hex");
}

export function isPsbt(bytes: Buffer): boolean {
  return bytes.subarray(0, MAGIC.length).equals(MAGIC);
}

function psbtBytes(given: Uint8Array | string): Buffer {
  const bytes = unwrap(given);
  if (!isPsbt(bytes)) throw new MalformedError("it is not a PSBT, though it may be a transaction");
  return bytes;
}

/**
 * Strips the inputs' parent transactions, which take seconds to decode. Throws if the rest is too
 * large.
 */
export function withoutParents(given: Uint8Array | string): Buffer {
  const reader = new Reader(psbtBytes(given));
  const kept = [reader.take(MAGIC.length)];
  let [fields, bytes, isGlobal] = [0, 0, true];
  while (reader.offset < reader.bytes.length) {
    const start = reader.offset;
    const key = nextIn(reader);
    // An empty key ends the global fields, an input's or an output's.
    const value = key.length === 0 ? key : nextIn(reader);
    isGlobal &&= key.length > 0;
    const isFieldZero = key.length === 1 && key[0] === 0;
    if (isGlobal || !isFieldZero || value.length <= MAX_REDEEM_SCRIPT) {
      kept.push(reader.bytes.subarray(start, reader.offset));
      bytes += reader.offset - start;
    }
    const isHuge = isGlobal && isFieldZero && value.length > LIMITS.transactionBytes;
    if (isHuge || ++fields > LIMITS.fields || bytes > LIMITS.bytes)
      throw new MalformedError("it is too large for a transaction that nodes relay");
  }
  return Buffer.concat(kept);
}

function nextIn(reader: Reader): Buffer {
  try {
    return reader.take(reader.compactSize());
  } catch (error) {
    throw new MalformedError(`it is a damaged PSBT (${reasonOf(error)})`);
  }
}

export function readPsbt(given: Uint8Array | string): Transaction {
  const bytes = psbtBytes(given);
  try {
    return Transaction.fromPSBT(bytes, LENIENT);
  } catch (error) {
    throw new MalformedError(`it is a damaged PSBT (${oneLine(reasonOf(error), 120)})`);
  }
}

export function writePsbt(psbt: Transaction): string {
  return Buffer.from(psbt.toPSBT()).toString("base64");
}
