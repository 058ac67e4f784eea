// BIP 390's `musig()`, which the descriptor library does not read.
import { HDKey } from "@scure/bip32";
import { keyAggregate, sortKeys } from "@scure/btc-signer/musig2.js";

const MUSIG = /musig\(([^()]*)\)((?:\/(?:\d+|\*))*)/g;

/** BIP 328 gives an aggregate key this chain code, so that it has children. */
const CHAIN_CODE = Buffer.from(
  "868087ca02a6f974c4598924c36b57762d32cb45717167e300622c7167e38965",
  "hex",
);

/** Replaces each `musig()` by the public key that it stands for at `index`. */
export function withAggregateKeys(
  descriptor: string,
  index: number,
  pubkeyOf: (key: string) => Uint8Array,
): string {
  return descriptor.replace(MUSIG, (_, keys: string, path: string) => {
    const { aggPublicKey } = keyAggregate(sortKeys(keys.split(",").map(pubkeyOf)));
    const root = new HDKey({ publicKey: aggPublicKey.toBytes(true), chainCode: CHAIN_CODE });
    const { publicKey } = root.derive(`m${path.replace("*", String(index))}`);
    return Buffer.from(publicKey as Uint8Array).toString("hex", 1);
  });
}
