import { expand, type KeyInfo, networks } from "@bitcoinerlab/descriptors-scure";
import { bip32Path } from "@scure/btc-signer";
import { reasonOf } from "../errors.ts";
import { oneLine } from "../text.ts";
import { MalformedError } from "./bytes.ts";
import { withAggregateKeys } from "./musig.ts";
import { NETWORKS, type NetworkName } from "./networks.ts";

const OP_1 = 0x51;

export interface DerivedKey {
  /** 32 bytes in taproot, and 33 elsewhere. */
  pubkey: Buffer;
  /** Where a signer finds the private key. */
  origin: { fingerprint: number; path: number[] } | undefined;
}

/** One address of a descriptor, with what it takes to spend from it. */
export interface Derived {
  /** The descriptor with `@0`, `@1` and so on for its keys. */
  shape: string;
  script: Buffer;
  redeemScript: Uint8Array | undefined;
  witnessScript: Uint8Array | undefined;
  keys: DerivedKey[];
}

function keyOf({ pubkey, masterFingerprint, bip32, path }: KeyInfo): DerivedKey {
  // As in Bitcoin Core, an xpub without an origin counts as its own master.
  const print = masterFingerprint ?? bip32?.fingerprint;
  const steps = bip32Path((path ?? "m").replace(/[hH]/g, "'"));
  return {
    pubkey: Buffer.from(pubkey ?? []),
    origin: print && { fingerprint: Buffer.from(print).readUInt32BE(), path: steps },
  };
}

/** `index` takes the place of any `*`. */
export function derive(descriptor: string, network: NetworkName, index = 0): Derived {
  if (/pub\w+(\/\d+)*\/(\d+|\*)h/.test(descriptor)) {
    throw new MalformedError("it has a hardened step after an xpub, which takes the private key");
  }
  try {
    const { payment, expandedExpression, expansionMap, redeemScript, witnessScript } = expand({
      descriptor,
      network: {
        ...networks[network === "bitcoin" ? "bitcoin" : "testnet"],
        ...NETWORKS[network].addresses,
      },
      ...(descriptor.includes("*") && { index }),
    });
    return {
      shape: expandedExpression ?? "",
      script: Buffer.from(payment?.output ?? []),
      keys: Object.values(expansionMap ?? {}).map(keyOf),
      redeemScript,
      witnessScript,
    };
  } catch (error) {
    // The library says this of any multisig that it cannot parse.
    if (reasonOf(error).endsWith("fragment: sortedmulti"))
      throw new MalformedError("its multisig has a wrong threshold, or a key or path is mistyped");
    const reason = oneLine(reasonOf(error).replace(/^Error: /, ""), 60);
    throw new MalformedError(`it is not a valid descriptor (${reason})`);
  }
}

/** The output script of any descriptor, also of the kinds that can only be watched. */
export function scriptAt(descriptor: string, network: NetworkName, index = 0): Buffer {
  const pubkeyOf = (key: string, kind = "pkh"): Buffer =>
    (derive(`${kind}(${key})`, network, index).keys[0] as DerivedKey).pubkey;
  const plain = withAggregateKeys(descriptor, index, (key) => pubkeyOf(key));
  const [, kind, inner = ""] = /^(\w+)\((.*)\)$/.exec(plain) ?? [];
  if (kind === "raw" && /^([0-9a-f]{2})+$/i.test(inner)) return Buffer.from(inner, "hex");
  if (kind === "rawtr") return Buffer.concat([Buffer.of(OP_1, 32), pubkeyOf(inner, "tr")]);
  if (kind === "multi" || kind === "sortedmulti")
    return Buffer.from(derive(`sh(${plain})`, network, index).redeemScript ?? []);
  return derive(plain, network, index).script;
}
