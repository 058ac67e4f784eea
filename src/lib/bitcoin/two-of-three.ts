// The scripts of a guarded wallet: BIP 67's sorted multisig, or byte for byte the same as BitGo's.
// Stored wallets depend on them.
import { schnorr } from "@noble/curves/secp256k1.js";
import type { HDKey } from "@scure/bip32";
import { p2ms, p2sh, p2tr, p2wsh, Script } from "@scure/btc-signer";
import { pointAdd, pointMultiply } from "tiny-secp256k1";
import {
  type AddressType,
  chainStepOf,
  chainsOf,
  isStandardChain,
  type Layout,
  typeOf,
} from "./chain-codes.ts";
import { nodeOf } from "./xpubs.ts";

export { nodeOf, VERSIONS } from "./xpubs.ts";

export const HOLDERS = ["user", "backup", "belfry"] as const;
export type Holder = (typeof HOLDERS)[number];

/** Extended public keys, each after its `[origin]` if it has one. */
export type Keys = Record<Holder, string>;

/** The pairs that can spend. Each is in the order in which its keys appear in BitGo's scripts. */
export const PAIRS = [
  ["user", "belfry"],
  ["user", "backup"],
  ["backup", "belfry"],
] as const;
export type Pair = (typeof PAIRS)[number];

/** A chain code, and an address index on that chain. */
export interface AddressPath {
  chain: number;
  position: number;
}

export interface Leaf {
  script: Uint8Array;
  control: Uint8Array;
}

/** One address, with what it takes to spend from it. */
export interface DerivedAddress extends AddressPath {
  type: AddressType;
  script: Buffer;
  pubkeys: Record<Holder, Buffer>;
  redeemScript?: Uint8Array | undefined;
  witnessScript?: Uint8Array | undefined;
  /** Taproot's, one for each of `PAIRS`. */
  leaves?: Leaf[];
}

/** The steps from a wallet's xpub down to an address. */
export function stepsTo({ chain, position }: AddressPath): number[] {
  return [...(isStandardChain(chain) ? [] : [0, 0]), chainStepOf(chain), position];
}

/** The address that a derivation path ends in, if the layout has one there. */
export function addressPathOf(steps: number[], layout: Layout = "bitgo"): AddressPath | undefined {
  const [step, position = 2 ** 31] = steps.slice(-2);
  const chain = chainsOf(layout).find((code) => chainStepOf(code) === step);
  return chain !== undefined && position < 2 ** 31 ? { chain, position } : undefined;
}

const chainPathOf = (chain: number): string =>
  stepsTo({ chain, position: 0 }).slice(0, -1).join("/");

const MAX_CACHED = 2000;
const chains = new Map<string, HDKey>();

function pubkeyAt(key: string, { chain, position }: AddressPath): Buffer {
  const name = `${key}/${chain}`;
  const node = chains.get(name) ?? nodeOf(key).derive(`m/${chainPathOf(chain)}`);
  if (chains.size >= MAX_CACHED) chains.clear();
  chains.set(name, node);
  return Buffer.from(node.deriveChild(position).publicKey as Uint8Array);
}

/**
 * The internal key of chains 30 and 31: a draft of MuSig2's aggregate, from before BIP 327, of
 * the user's key and Belfry's. Only public keys go in, and nothing ever signs for it.
 */
function internalKey(pubkeys: Buffer[]): Uint8Array {
  const { taggedHash } = schnorr.utils;
  const [low, high] = pubkeys.map((key) => key.subarray(1)).sort(Buffer.compare) as [
    Buffer,
    Buffer,
  ];
  const weight = taggedHash("KeyAgg coefficient", taggedHash("KeyAgg list", low, high), low);
  const even = (x: Buffer): Buffer => Buffer.concat([Buffer.of(2), x]);
  const sum = pointAdd(pointMultiply(even(low), weight) as Uint8Array, even(high));
  return (sum as Uint8Array).subarray(1);
}

function taproot(pubkeys: DerivedAddress["pubkeys"]): Pick<DerivedAddress, "script" | "leaves"> {
  const [userAndBelfry, ...others] = PAIRS.map(([first, second]) => {
    const [a, b] = [pubkeys[first].subarray(1), pubkeys[second].subarray(1)];
    return { script: Script.encode([a, "CHECKSIGVERIFY", b, "CHECKSIG"]) };
  });
  const output = p2tr(internalKey([pubkeys.user, pubkeys.belfry]), [
    userAndBelfry,
    others,
  ] as never);
  const { leaves } = output as { leaves?: { script: Uint8Array; controlBlock: Uint8Array }[] };
  return {
    script: Buffer.from(output.script),
    leaves: leaves?.map(({ script, controlBlock }) => ({ script, control: controlBlock })) ?? [],
  };
}

export function deriveAddress(keys: Keys, { chain, position }: AddressPath): DerivedAddress {
  const path = { chain, position };
  const [user, backup, belfry] = HOLDERS.map((holder) => pubkeyAt(keys[holder], path));
  const pubkeys = { user, backup, belfry } as DerivedAddress["pubkeys"];
  const type = typeOf(chain);
  if (type === "p2tr") return { ...path, type, pubkeys, ...taproot(pubkeys) };
  const listed = Object.values(pubkeys);
  const multisig = p2ms(2, isStandardChain(chain) ? listed.sort(Buffer.compare) : listed);
  const payment: Pick<DerivedAddress, "redeemScript" | "witnessScript"> & { script: Uint8Array } =
    type === "p2wsh" ? p2wsh(multisig) : p2sh(type === "p2sh" ? multisig : p2wsh(multisig));
  const { script, redeemScript, witnessScript } = payment;
  return {
    ...path,
    type,
    pubkeys,
    script: Buffer.from(script),
    redeemScript,
    witnessScript,
  };
}

/** Undefined for taproot, whose internal key no descriptor can name. */
export function descriptorOf(keys: Keys, chain: number): string | undefined {
  const paths = HOLDERS.map((holder) => `${keys[holder]}/${chainPathOf(chain)}/*`);
  const multi = `${isStandardChain(chain) ? "sortedmulti" : "multi"}(2,${paths})`;
  const forms = { p2sh: `sh(${multi})`, p2shP2wsh: `sh(wsh(${multi}))`, p2wsh: `wsh(${multi})` };
  return { ...forms, p2tr: undefined }[typeOf(chain)];
}

/** Both chains of a standard wallet in one descriptor, by BIP 389. It has no checksum. */
export function standardDescriptorOf(keys: Keys): string {
  return `wsh(sortedmulti(2,${HOLDERS.map((holder) => `${keys[holder]}/<0;1>/*`)}))`;
}

/** What is watched. BitGo's layout gets a pseudo-descriptor, since no real one covers its taproot. */
export function branchOf(keys: Keys, chain: number): string {
  if (isStandardChain(chain)) return descriptorOf(keys, chain) as string;
  return `bitgo(${chain},${keys.user},${keys.backup},${keys.belfry})/*`;
}

export function scriptOfBranch(branch: string, position: number): Buffer {
  const [chain, user = "", backup = "", belfry = ""] = branch.slice(6, -3).split(",");
  return deriveAddress({ user, backup, belfry }, { chain: Number(chain), position }).script;
}
