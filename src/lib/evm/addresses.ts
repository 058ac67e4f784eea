import { keccak_256 } from "@noble/hashes/sha3.js";

/** `0x` and hex digits, in lower case. */
export type Hex = `0x${string}`;

/** EIP-55. viem has this too, but it is not loaded on a tower without an EVM chain. */
export function checksummed(address: Hex): Hex {
  const digest = Buffer.from(keccak_256(Buffer.from(address.slice(2)))).toString("hex");
  const digits = [...address.slice(2)].map((digit, n) =>
    Number.parseInt(digest.charAt(n), 16) >= 8 ? digit.toUpperCase() : digit,
  );
  return `0x${digits.join("")}`;
}

/** What is wrong with an address, worded to follow a field's name. Undefined if it is valid. */
export function addressProblem(given: string): string | undefined {
  if (!/^0x[0-9a-f]{40}$/i.test(given)) return "must be 0x and 40 hex digits";
  const digits = given.slice(2);
  const mixed = /[a-f]/.test(digits) && /[A-F]/.test(digits);
  if (!mixed || checksummed(given.toLowerCase() as Hex).slice(2) === digits) return undefined;
  return "has a wrong checksum: its capitals do not match its digits, so it may be mistyped";
}

/** Wallets show only the two ends of an address, so address poisoning imitates those. */
export const TAIL = 3;
const ALIKE = 7;

/** One random pair in 50 million matches. A shared prefix is not enough, as many begin with zeros. */
export function looksLike(a: Hex, b: Hex): boolean {
  if (a === b) return false;
  let [head, tail] = [0, 0];
  while (a[2 + head] === b[2 + head]) head++;
  while (a.at(-1 - tail) === b.at(-1 - tail)) tail++;
  return tail >= TAIL && head + tail >= ALIKE;
}
