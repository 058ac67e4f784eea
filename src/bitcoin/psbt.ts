import { Transaction } from "@scure/btc-signer";
import { reasonOf } from "../base/errors.ts";
import { decodeText, oneLine } from "../base/text.ts";
import { MalformedError } from "./bytes.ts";

const MAGIC = Buffer.from("70736274ff", "hex");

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
  const bytes = Buffer.from(given);
  if (isPsbt(bytes) || (bytes.length >= 4 && [1, 2, 3].includes(bytes.readUInt32LE(0))))
    return bytes;
  const whole = decodeText(bytes);
  const text = (/"(?:psbt|hex)"\s*:\s*"([^"]*)"/.exec(whole)?.[1] ?? whole).replace(/[\s"\\]/g, "");
  if (text === "") throw new MalformedError("it is empty");
  if (/^([0-9a-f]{2})+$/i.test(text)) return Buffer.from(text, "hex");
  if (/^cHNidP[\w+/-]+=*$/.test(text)) return Buffer.from(text, "base64");
  throw new MalformedError("it is not a PSBT in binary, base64 or hex");
}

export function isPsbt(bytes: Buffer): boolean {
  return bytes.subarray(0, MAGIC.length).equals(MAGIC);
}

export function readPsbt(given: Uint8Array | string): Transaction {
  const bytes = unwrap(given);
  if (!isPsbt(bytes)) throw new MalformedError("it is not a PSBT, though it may be a transaction");
  try {
    return Transaction.fromPSBT(bytes, LENIENT);
  } catch (error) {
    throw new MalformedError(`it is a damaged PSBT (${oneLine(reasonOf(error), 120)})`);
  }
}

export function writePsbt(psbt: Transaction): string {
  return Buffer.from(psbt.toPSBT()).toString("base64");
}
