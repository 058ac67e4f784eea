// A wallet's addresses as bitcoinjs-lib derives them.
import { networks, payments } from "bitcoinjs-lib";

const KINDS = {
  wpkh: (pubkey, network) => payments.p2wpkh({ pubkey, network }),
  pkh: (pubkey, network) => payments.p2pkh({ pubkey, network }),
  sh: (pubkey, network) => payments.p2sh({ redeem: payments.p2wpkh({ pubkey, network }), network }),
  tr: (pubkey, network) => payments.p2tr({ internalPubkey: pubkey.subarray(1), network }),
};

/** `path` is such as `0/5`. */
export function paymentAt({ account }, path, kind = "wpkh", network = networks.regtest) {
  const { output, address } = KINDS[kind](account.derive(`m/${path}`).publicKey, network);
  return { script: Buffer.from(output), address };
}

export function multisigAt(owners, path) {
  const pubkeys = owners
    .map(({ account }) => account.derive(`m/${path}`).publicKey)
    .sort(Buffer.compare);
  const network = networks.regtest;
  const { output, address } = payments.p2wsh({
    redeem: payments.p2ms({ m: 2, pubkeys, network }),
    network,
  });
  return { script: Buffer.from(output), address };
}
