import { HDKey } from "@scure/bip32";

const hex = (bytes) => Buffer.from(bytes).toString("hex");

/**
 * The keys of an input or output that follow from the PSBT's global xpubs, by their origins. That
 * is how a hardware wallet checks them. `psbt` is bitcoinjs-lib's.
 */
export function keysUnderXpubs(psbt, { bip32Derivation, tapBip32Derivation }) {
  return (bip32Derivation ?? tapBip32Derivation ?? []).filter((key) =>
    psbt.data.globalMap.globalXpub?.some(({ extendedPubkey, masterFingerprint, path }) => {
      if (hex(masterFingerprint) !== hex(key.masterFingerprint)) return false;
      if (!key.path.startsWith(`${path}/`)) return false;
      const [chainCode, publicKey] = [extendedPubkey.slice(13, 45), extendedPubkey.slice(45)];
      const child = new HDKey({ chainCode, publicKey }).derive(`m${key.path.slice(path.length)}`);
      return hex(child.publicKey).endsWith(hex(key.pubkey));
    }),
  );
}
