// Errors here never quote their input, which holds a private key.
import type { HDKey } from "@scure/bip32";
import type { Holder, Keys } from "../../../lib/bitcoin/two-of-three.ts";
import { SetupError } from "../../../lib/errors.ts";
import type { Hex } from "../../../lib/evm/addresses.ts";
import { decodeText } from "../../../lib/text.ts";
import { matchPrivateKey } from "../bitcoin/keys.ts";

function bare(file: Buffer): string {
  return decodeText(file)
    .replace(/^\s*#.*$/gm, "")
    .replace(/[\s"']/g, "");
}

/**
 * Reads the xprv of the sheet's user or backup xpub, or the master key that it derives from.
 * It may have any SLIP 132 name, as Electrum's do.
 */
export function bitcoinKeyIn(file: Buffer, keys: Keys): { holder: Holder; root: HDKey } {
  const text = bare(file);
  let found: ReturnType<typeof matchPrivateKey>;
  try {
    if (!/^[xyztuvYZUV]prv\w+$/.test(text)) throw new Error("no xprv");
    found = matchPrivateKey(keys, text);
  } catch {
    throw new SetupError("it must hold one xprv or tprv, whole");
  }
  if (found && found.holder !== "belfry") return found;
  throw new SetupError("it is neither the user's key nor the backup key of this sheet");
}

export async function evmKeyIn(file: Buffer): Promise<{ secret: Hex; address: Hex }> {
  const { addressOfKey } = await import("../../../lib/evm/accounts.ts");
  const secret: Hex = `0x${bare(file).replace(/^0x/i, "").toLowerCase()}`;
  try {
    if (!/^0x[0-9a-f]{64}$/.test(secret)) throw new Error("no key");
    return { secret, address: addressOfKey(secret) };
  } catch {
    throw new SetupError("it must hold one private key of 64 hex digits");
  }
}
