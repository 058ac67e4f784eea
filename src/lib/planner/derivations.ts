// The PSBT fields by which a signer recognises an input or an output as its own.
import { ripemd160 } from "@noble/hashes/legacy.js";
import { sha256 } from "@noble/hashes/sha2.js";
import type { Transaction } from "@scure/btc-signer";
import type { Derived, DerivedKey } from "../bitcoin/descriptors.ts";
import type { Origin } from "../bitcoin/xpubs.ts";

type KeyFields = Pick<
  Parameters<Transaction["addInput"]>[0],
  "bip32Derivation" | "redeemScript" | "witnessScript" | "tapBip32Derivation" | "tapInternalKey"
>;

/** Signers ignore a key with no derivation, so one of unknown origin is given as its own master. */
export function derivationsOf(keys: DerivedKey[]): [Buffer, Origin][] {
  const fingerprintOf = (key: Buffer): number => Buffer.from(ripemd160(sha256(key))).readUInt32BE();
  return keys.map(({ pubkey, origin }) => [
    pubkey,
    origin ?? { fingerprint: fingerprintOf(pubkey), path: [] },
  ]);
}

/** In taproot, only for an address with one key and no script. */
export function keyFieldsOf({ shape, keys, redeemScript, witnessScript }: Derived): KeyFields {
  const derivations = derivationsOf(keys);
  if (!shape.startsWith("tr("))
    return { redeemScript, witnessScript, bip32Derivation: derivations };
  return {
    tapInternalKey: keys[0]?.pubkey,
    tapBip32Derivation: derivations.map(([key, der]) => [key, { hashes: [], der }]),
  };
}

/** The xpubs of a canonical descriptor, each after its origin if it has one. */
export function xpubsIn(descriptor: string): string[] {
  return descriptor.match(/(\[[^\]]*\])?\b[xt]pub\w+/g) ?? [];
}
