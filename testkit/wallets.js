// Wallets as a signer would have them. bitcoinjs-lib signs, by what a PSBT tells it and no more.
// The benchmark and the fixtures use this too, so it is plain JavaScript.
import { schnorr, secp256k1 } from "@noble/curves/secp256k1.js";
import { HDKey } from "@scure/bip32";
import { crypto, initEccLib, networks, Psbt, payments } from "bitcoinjs-lib";
import * as ecc from "tiny-secp256k1";

initEccLib(ecc);

const network = networks.regtest;
const hex = (bytes) => Buffer.from(bytes).toString("hex");

function signerOf(node, taproot) {
  const [fingerprint, { publicKey, privateKey }] = [Buffer.alloc(4), node];
  fingerprint.writeUInt32BE(node.fingerprint);
  const signer = {
    fingerprint,
    publicKey,
    derivePath: (path) => signerOf(node.derive(path)),
    sign: (digest) => secp256k1.sign(digest, privateKey, { prehash: false }),
  };
  if (!taproot) return signer;
  const even = publicKey[0] === 2 ? privateKey : ecc.privateNegate(privateKey);
  const tweaked = ecc.privateAdd(even, crypto.taggedHash("TapTweak", publicKey.subarray(1)));
  return {
    publicKey: ecc.pointFromScalar(tweaked),
    signSchnorr: (digest) => schnorr.sign(digest, tweaked, Buffer.alloc(32)),
  };
}

export function wallet(seed, versions = { private: 0x04358394, public: 0x043587cf }) {
  const master = HDKey.fromMasterSeed(crypto.sha256(Buffer.from(seed)), versions);
  const account = master.derive("m/84'/1'/0'");
  const [xpub, origin] = [
    account.publicExtendedKey,
    `[${hex(signerOf(master).fingerprint)}/84h/1h/0h]`,
  ];
  const first = account.derive("m/0/0");
  const { address, output } = payments.p2wpkh({ pubkey: first.publicKey, network });
  const key = `${origin}${xpub}/0/*`;
  return {
    ...{ master, account, xpub, origin, key, address },
    descriptor: `wpkh(${key})`,
    pubkey: hex(first.publicKey),
    script: Buffer.from(output),
    /** Returns the PSBT with this wallet's signatures, and not finalised. */
    sign(base64, sighashTypes = undefined) {
      const psbt = Psbt.fromBase64(base64.trim(), { network });
      for (const [n, { bip32Derivation, tapBip32Derivation }] of psbt.data.inputs.entries()) {
        if (tapBip32Derivation)
          psbt.signInput(n, signerOf(master.derive(tapBip32Derivation[0].path), true));
        else if (bip32Derivation?.some(({ path }) => path !== "m"))
          psbt.signInputHD(n, signerOf(master));
        else psbt.signInput(n, signerOf(first), sighashTypes);
      }
      return psbt.toBase64();
    },
  };
}

export const [HOT, COLD, PAYER, THIEF] = ["hot", "cold", "payer", "thief"].map((seed) =>
  wallet(seed),
);

/** A funding from one coin of the payer's, which need not exist. */
export function coinOf(txid = "11".repeat(32), sats = 10_000_000n, vout = 0) {
  return { coins: [{ txid, vout, sats, address: PAYER.address }] };
}

export function optionsOf(changes = {}) {
  const wallets = { hot: HOT.descriptor, cold: COLD.descriptor };
  return {
    network: "regtest",
    shards: 3,
    delay: 12,
    step: 8,
    ...wallets,
    funding: coinOf(),
    ...changes,
  };
}
