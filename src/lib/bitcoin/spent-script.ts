import { hash } from "node:crypto";
import { hash160 } from "./signed-path.ts";
import { scriptIn } from "./timelocks.ts";

const DER_SEQUENCE = 0x30;

const isPublicKey = (item: Buffer): boolean =>
  item.length === 33 ? item[0] === 2 || item[0] === 3 : item.length === 65 && item[0] === 4;

const wrap = (before: string, digest: Buffer, after = ""): Buffer =>
  Buffer.from(before + digest.toString("hex") + after, "hex");

export const isTaprootScript = (script: Uint8Array): boolean =>
  script.length === 34 && script[0] === 0x51;

/**
 * The script of the coin that an input spends, worked out from the key or the script that it reveals.
 * A taproot input shows only its kind, and a bare key's or a bare multisig's shows nothing.
 */
export async function spentScriptOf(
  scriptSig: Buffer,
  witness: Buffer[],
): Promise<Buffer | "taproot" | undefined> {
  if (scriptSig.length === 0) {
    const last = witness.at(-1);
    if (!last) return undefined;
    if (witness.length === 2 && isPublicKey(last)) return wrap("0014", hash160(last));
    const isSignature = witness.length === 1 && (last.length === 64 || last.length === 65);
    if (isSignature || scriptIn(witness) !== last) return "taproot";
    return wrap("0020", hash("sha256", last, "buffer"));
  }
  const { Script } = await import("@scure/btc-signer");
  try {
    const pushed = Script.decode(scriptSig).at(-1);
    if (!(pushed instanceof Uint8Array) || pushed[0] === DER_SEQUENCE) return undefined;
    const last = Buffer.from(pushed);
    return isPublicKey(last)
      ? wrap("76a914", hash160(last), "88ac")
      : wrap("a914", hash160(last), "87");
  } catch {
    return undefined; // A miner may include a script that does not parse.
  }
}
