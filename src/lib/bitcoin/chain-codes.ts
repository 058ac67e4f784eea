// Chain codes, which are BitGo's: the tens give an address's type, and an odd code is change.
// The standard layout's two chains have codes of Belfry's own, so that a coin says how to spend it.
import { compactSize } from "./bytes.ts";

export const ADDRESS_TYPES = ["p2sh", "p2shP2wsh", "p2wsh", "p2tr"] as const;
export type AddressType = (typeof ADDRESS_TYPES)[number];

/** In the order of a guarded wallet's branches, and so part of the stored format. */
export const CHAIN_CODES = [0, 1, 10, 11, 20, 21, 30, 31];

/** `standard` is `wsh(sortedmulti(2,…/<0;1>/*))`. `bitgo` has four types, at `0/0/<chain>/<index>`. */
export const LAYOUTS = ["standard", "bitgo"] as const;
export type Layout = (typeof LAYOUTS)[number];

/** Added to a code in the standard layout. It is stored, and appears in no derivation path. */
const STANDARD = 100;

export function chainOf(
  type: AddressType,
  purpose: "receive" | "change",
  layout: Layout = "bitgo",
): number {
  const base = layout === "standard" ? STANDARD : 0;
  return base + 10 * ADDRESS_TYPES.indexOf(type) + (purpose === "change" ? 1 : 0);
}

const STANDARD_CHAINS = [
  chainOf("p2wsh", "receive", "standard"),
  chainOf("p2wsh", "change", "standard"),
];

/** A wallet's chain codes, in the order of its branches. */
export const chainsOf = (layout: Layout = "bitgo"): number[] =>
  layout === "standard" ? STANDARD_CHAINS : CHAIN_CODES;

export const isStandardChain = (chain: number): boolean => chain >= STANDARD;

export const isChangeChain = (chain: number): boolean => chain % 2 === 1;

/** The step that stands for a chain in a derivation path. */
export const chainStepOf = (chain: number): number => (isStandardChain(chain) ? chain % 2 : chain);

export const typeOf = (chain: number): AddressType =>
  ADDRESS_TYPES[Math.floor((chain % STANDARD) / 10)] as AddressType;

/** The largest vsize of a signed input. For taproot, when spent by the leaf of the user and Belfry. */
export const INPUT_SIZES: Record<AddressType, number> = {
  p2sh: 298,
  p2shP2wsh: 140,
  p2wsh: 105,
  p2tr: 108,
};

/** The extra vbytes of taproot's other two leaves, which are one level deeper. */
export const DEEPER_LEAF = 8;

export const SCRIPT_LENGTHS: Record<AddressType, number> = {
  p2sh: 23,
  p2shP2wsh: 23,
  p2wsh: 34,
  p2tr: 34,
};

export function vsizeOf(inputs: AddressType[], scriptLengths: number[]): number {
  const legacy = inputs.filter((type) => type === "p2sh").length;
  // In a segwit transaction each legacy input has an empty witness. `INPUT_SIZES` allows for that.
  const frame = legacy === inputs.length ? 8 : 9;
  const counts = compactSize(inputs.length).length + compactSize(scriptLengths.length).length;
  const outputs = scriptLengths.map((length) => 8 + compactSize(length).length + length);
  const parts = [...inputs.map((type) => INPUT_SIZES[type]), ...outputs];
  return parts.reduce((total, size) => total + size, frame + counts);
}

/** The smallest output to a script that nodes relay. */
export function dustFor(script: Uint8Array): bigint {
  const [version = 0, length] = script;
  const isWitness =
    (version === 0 || (version > 0x50 && version <= 0x60)) && length === script.length - 2;
  return BigInt(3 * (9 + script.length + (isWitness ? 67 : 148)));
}
