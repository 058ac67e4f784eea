// A guarded wallet's user. bitcoinjs-lib signs, as any PSBT signer would.
// The benchmark and the fixtures use this too, so it is plain JavaScript.
import { schnorr, secp256k1 } from "@noble/curves/secp256k1.js";
import { address, networks, Psbt } from "bitcoinjs-lib";
import { wallet } from "./wallets.js";

const network = networks.regtest;
export const [USER, BACKUP, PAYEE, OTHER] = ["user", "backup", "payee", "other"].map((seed) =>
  wallet(seed),
);
export const KEYS = { userKey: USER.origin + USER.xpub, backupKey: BACKUP.origin + BACKUP.xpub };
export const scriptOf = (text) => Buffer.from(address.toOutputScript(text, network));

export function signPsbt(base64, { master } = USER, sighashType = undefined) {
  const psbt = Psbt.fromBase64(base64, { network });
  for (const [n, { bip32Derivation, tapBip32Derivation }] of psbt.data.inputs.entries()) {
    const { path } = (bip32Derivation ?? tapBip32Derivation).find(
      ({ masterFingerprint }) =>
        Buffer.from(masterFingerprint).readUInt32BE() === master.fingerprint,
    );
    const { publicKey, privateKey } = master.derive(path);
    const sign = (digest) => secp256k1.sign(digest, privateKey, { prehash: false });
    const signSchnorr = (digest) => schnorr.sign(digest, privateKey, Buffer.alloc(32));
    if (sighashType) psbt.updateInput(n, { sighashType });
    psbt.signInput(n, { publicKey, sign, signSchnorr }, sighashType && [sighashType]);
  }
  return psbt.toBase64();
}
