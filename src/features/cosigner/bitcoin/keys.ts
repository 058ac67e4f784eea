// Errors here never quote their input, which may be a private key pasted by mistake.
import { randomBytes } from "node:crypto";
import { sha256 } from "@noble/hashes/sha2.js";
import { createBase58check } from "@scure/base";
import { HDKey } from "@scure/bip32";
import { bip32Path } from "@scure/btc-signer";
import { MalformedError } from "../../../lib/bitcoin/bytes.ts";
import { accountKeyIn } from "../../../lib/bitcoin/exports/keys.ts";
import { holdsPrivateKey } from "../../../lib/bitcoin/private-keys.ts";
import {
  type AddressPath,
  HOLDERS,
  type Holder,
  type Keys,
  nodeOf,
  stepsTo,
  VERSIONS,
} from "../../../lib/bitcoin/two-of-three.ts";

const base58 = createBase58check(sha256);
const PUBLIC = /^(\[[0-9a-fA-F]{8}(?:\/\d{1,10}['hH]?)*\])?([xyztuvYZUV]pub\w+)$/;

const versionsOn = (network: string) => VERSIONS[network === "bitcoin" ? "main" : "test"];

export function newKey(network: string): HDKey {
  return HDKey.fromMasterSeed(randomBytes(32), versionsOn(network));
}

/**
 * Reads an xpub, or a device's file that has one, and gives it the network's version bytes. As at
 * BitGo, test networks accept an xpub too.
 */
export function readXpub(given: string, network: string): string {
  if (holdsPrivateKey(given)) throw new MalformedError("it is a private key. Give the public one");
  const plain = (accountKeyIn(given) ?? given).replace(/\s/g, "").replace(/[’′]/g, "'");
  const [, origin = "", key] = PUBLIC.exec(plain) ?? [];
  if (!key) throw new MalformedError("it must be an xpub, with no path after it");
  if (network === "bitcoin" && /^[tuv]/i.test(key))
    throw new MalformedError("it is for a test network");
  try {
    const bytes = Buffer.from(base58.decode(key));
    bytes.writeUInt32BE(versionsOn(network).public);
    const xpub = origin.toLowerCase().replaceAll("'", "h") + base58.encode(bytes);
    originOf(xpub, { chain: 0, position: 0 });
    return xpub;
  } catch {
    throw new MalformedError("it is mistyped or cut short");
  }
}

/** The BIP 32 origin for a PSBT. As in Bitcoin Core, an xpub without an origin is its own master. */
export function originOf(
  key: string,
  addressPath: AddressPath,
): { fingerprint: number; path: number[] } {
  const [, print, path = ""] = /^\[(\w{8})(.*)\]/.exec(key) ?? [];
  const own = nodeOf(key).fingerprint;
  const steps = bip32Path(`m${path.replaceAll("h", "'")}`);
  return {
    fingerprint: print ? Number.parseInt(print, 16) : own,
    path: [...steps, ...stepsTo(addressPath)],
  };
}

/** For comparing keys. It ignores parity, because taproot does. */
export const xOnlyKeyOf = (node: HDKey): string =>
  Buffer.from(node.publicKey ?? []).toString("hex", 1);

/** Finds which of the wallet's xpubs an xprv belongs to. It may also be that xpub's master key. */
export function matchPrivateKey(
  keys: Keys,
  xprv: string,
): { holder: Holder; root: HDKey } | undefined {
  const given = nodeOf(xprv);
  for (const holder of HOLDERS) {
    const steps = originOf(keys[holder], { chain: 0, position: 0 }).path.slice(0, -4);
    const below = steps.reduce((node, step) => node.deriveChild(step), given);
    const root = [given, below].find(
      (node) => xOnlyKeyOf(node) === xOnlyKeyOf(nodeOf(keys[holder])),
    );
    if (root) return { holder, root };
  }
  return undefined;
}
