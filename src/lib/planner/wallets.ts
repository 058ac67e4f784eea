import { MalformedError } from "../bitcoin/bytes.ts";
import { withChecksum } from "../bitcoin/descriptor-text.ts";
import { type Derived, type DerivedKey, derive } from "../bitcoin/descriptors.ts";
import { descriptorIn, keyIn } from "../bitcoin/exports/keys.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import { reading, VaultError } from "./errors.ts";
import type { Terms } from "./terms.ts";

const SPENDABLE = /^(wpkh\(@0\)|sh\(wpkh\(@0\)\)|tr\(@0\)|(sh\()?wsh\((sorted)?multi\([\d,@]+\)+)$/;
const MAX_COLD_KEYS = 15;

/** Public keys, xpubs or descriptors, each as a wallet exports it. */
export interface WalletChoices {
  /** One key. If it is extended, each shard gets the child of its number, from 0. */
  hot: string;
  /** One key or descriptor, or the keys of a multisig. */
  cold: string | string[];
  /** How many of several cold keys have to sign. */
  coldThreshold?: number | undefined;
  /** Which address of a ranged cold wallet is paid. By default the first. */
  coldIndex?: number | undefined;
}

/** As descriptors with checksums. */
export interface Wallets {
  hot: string;
  cold: string;
}

function coldOf({ cold, coldThreshold }: WalletChoices, network: NetworkName): string {
  const given = [cold].flat();
  if (given.length === 1 && (coldThreshold ?? 1) === 1)
    return descriptorIn(given[0] as string, network);
  if (given.length === 0 || given.length > MAX_COLD_KEYS) {
    throw new MalformedError(`it takes 1 to ${MAX_COLD_KEYS} keys`);
  }
  if (!coldThreshold || coldThreshold > given.length) {
    throw new MalformedError(
      `with ${given.length} key(s), it needs a threshold of 1 to ${given.length}`,
    );
  }
  const keys = given.map((one) => keyIn(one, network, "multisig"));
  if (new Set(keys).size < keys.length) throw new MalformedError("it has the same key twice");
  return `wsh(sortedmulti(${coldThreshold},${keys.join(",")}))`;
}

export function readWallets(choices: WalletChoices, network: NetworkName): Wallets {
  const index = String(choices.coldIndex ?? 0);
  return {
    hot: reading("the hot key", () =>
      withChecksum(`wpkh(${keyIn(choices.hot, network, "alone")})`),
    ),
    cold: reading("the cold wallet", () =>
      withChecksum(coldOf(choices, network).replaceAll("*", index)),
    ),
  };
}

/** `shard` is counted from 1. */
export function hotKeyOf({ hot }: Wallets, network: NetworkName, shard: number): DerivedKey {
  return reading("the hot key", () => derive(hot, network, shard - 1).keys[0] as DerivedKey);
}

export function coldWalletOf({ cold }: Wallets, network: NetworkName): Derived {
  const derived = reading("the cold wallet", () => derive(cold, network));
  if (SPENDABLE.test(derived.shape)) return derived;
  throw new VaultError(
    "The cold wallet has to be wpkh, sh(wpkh), tr with one key, or a segwit multi or sortedmulti. Belfry could not spend from any other.",
  );
}

/** The keys and the script that a tree is planned with. */
export function payeesOf(
  wallets: Wallets,
  network: NetworkName,
  shards: number,
): Pick<Terms, "hotKeys" | "coldScript"> {
  const cold = coldWalletOf(wallets, network);
  const hot = Array.from({ length: shards }, (_, n) => hotKeyOf(wallets, network, n + 1).pubkey);
  const isCold = (key: Buffer): boolean =>
    cold.keys.some(({ pubkey }) => pubkey.subarray(-32).equals(key.subarray(-32)));
  if (hot.some(isCold)) {
    throw new VaultError(
      "The hot key is also a cold key, so whoever steals it would get the cold coins too.",
    );
  }
  return {
    hotKeys: hot.map((key) => key.toString("hex")),
    coldScript: cold.script.toString("hex"),
  };
}

/** Whether the hot key and a cold key have the same master fingerprint. */
export function shareASeed(wallets: Wallets, network: NetworkName): boolean {
  const fingerprint = hotKeyOf(wallets, network, 1).origin?.fingerprint;
  return (
    !!fingerprint &&
    coldWalletOf(wallets, network).keys.some(({ origin }) => origin?.fingerprint === fingerprint)
  );
}
