// Errors here never quote their input, which may be a private key pasted by mistake.
import { randomBytes } from "node:crypto";
import { HDKey } from "@scure/bip32";
import { bip32Path } from "@scure/btc-signer";
import { MalformedError } from "../../../lib/bitcoin/bytes.ts";
import type { Layout } from "../../../lib/bitcoin/chain-codes.ts";
import { isMainnetKey } from "../../../lib/bitcoin/descriptor-text.ts";
import { accountKeyIn, p2wshKeyIn } from "../../../lib/bitcoin/exports/keys.ts";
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
import {
  fingerprintText,
  type Origin,
  originOfXpub,
  pathText,
  withoutOrigin,
  withVersion,
} from "../../../lib/bitcoin/xpubs.ts";
import { counted } from "../../../lib/text.ts";

const PUBLIC = /^(\[[0-9a-fA-F]{8}(?:\/\d{1,10}['hH]?)*\])?([xyztuvYZUV]pub\w+)$/;

/** SLIP 132's Zpub and Vpub, by which Electrum knows a key of a p2wsh multisig. */
const P2WSH_VERSIONS = {
  main: { public: 0x02aa7ed3, private: 0x02aa7a99 },
  test: { public: 0x02575483, private: 0x02575048 },
};

const realmOf = (network: string) => (network === "bitcoin" ? "main" : "test");
export const versionsOn = (network: string) => VERSIONS[realmOf(network)];
export const p2wshVersionsOn = (network: string) => P2WSH_VERSIONS[realmOf(network)];

export function newKey(network: string): HDKey {
  return HDKey.fromMasterSeed(randomBytes(32), versionsOn(network));
}

/**
 * Reads an xpub, or a device's file that has one, and gives it the network's version bytes. In
 * BitGo's layout, as at BitGo, test networks accept a key for mainnet too.
 */
export function readXpub(given: string, network: string, layout: Layout = "bitgo"): string {
  if (holdsPrivateKey(given)) throw new MalformedError("it is a private key. Give the public one");
  const inFile = layout === "standard" ? p2wshKeyIn(given) : accountKeyIn(given);
  const plain = (inFile ?? given).replace(/\s/g, "").replace(/[’′]/g, "'");
  const [, origin = "", key] = PUBLIC.exec(plain) ?? [];
  if (!key) throw new MalformedError("it must be an xpub, with no path after it");
  if (network === "bitcoin" && !isMainnetKey(key))
    throw new MalformedError("it is for a test network");
  if (network !== "bitcoin" && isMainnetKey(key) && layout === "standard")
    throw new MalformedError(
      `it is for mainnet, and not for ${network}. Set the device to a test network, and export it again`,
    );
  try {
    const xpub =
      origin.toLowerCase().replaceAll("'", "h") + withVersion(key, versionsOn(network).public);
    originOfXpub(xpub);
    return xpub;
  } catch {
    throw new MalformedError("it is mistyped or cut short");
  }
}

/** The origin that an xpub's own fields give away: a master key's, or that of a master's child. */
function evidentOriginOf({
  depth,
  fingerprint,
  parentFingerprint,
  index,
}: HDKey): Origin | undefined {
  if (depth === 0) return { fingerprint, path: [] };
  return depth === 1 ? { fingerprint: parentFingerprint, path: [index] } : undefined;
}

const originText = ({ fingerprint, path }: Origin): string =>
  `[${fingerprintText(fingerprint)}${pathText(path)}]`;

/**
 * Reads a key for the standard layout, always with its origin. A signer finds its key by the origin
 * alone, so with a wrong one the wallet would take deposits and never be signed for.
 */
export function readStandardXpub(given: string, network: string): string {
  const key = readXpub(
    given.replace(/^(\s*(?:\[[^\]]*\])?\w+)\/(?:(?:<0;1>|0)\/\*|\*\*)\s*$/, "$1"),
    network,
    "standard",
  );
  const node = nodeOf(key);
  const evident = evidentOriginOf(node);
  const origin = key.startsWith("[") ? originOfXpub(key) : evident;
  if (!origin) {
    const example = `[1a2b3c4d${accountPathOn(network)}]${key.slice(0, 4)}…`;
    throw new MalformedError(
      `it has no origin, by which a signer finds its key. Give the device's export file, or write the master fingerprint and the path before the key, as in ${example}`,
    );
  }
  const mismatch = (why: string): MalformedError =>
    new MalformedError(`${why}, so no signer would find its key. Export it again`);
  if (origin.path.length !== node.depth)
    throw mismatch(
      `its origin has ${counted(origin.path.length, "step")} and the key has ${node.depth}`,
    );
  if ((origin.path.at(-1) ?? 0) !== node.index)
    throw mismatch("the last step of its origin is not the key's");
  if (origin.fingerprint === 0) throw mismatch("its fingerprint is 00000000, a placeholder");
  const isOwnPrint = [node.fingerprint, node.parentFingerprint].includes(origin.fingerprint);
  if (evident ? evident.fingerprint !== origin.fingerprint : isOwnPrint)
    throw mismatch("the fingerprint in its origin is not its master key's");
  const [purpose, coin] = origin.path;
  const [bip48, ownCoin] = bip32Path(`m${accountPathOn(network).replaceAll("h", "'")}`);
  if (purpose === bip48 && coin !== undefined && coin !== ownCoin)
    throw new MalformedError(
      `its path is for another network. On ${network}, BIP 48's first account is at m${accountPathOn(network)}`,
    );
  return originText(origin) + withoutOrigin(key);
}

/** Reads a user's or a backup key for a wallet of this layout. */
export function readWalletKey(given: string, network: string, layout: Layout = "bitgo"): string {
  return (layout === "standard" ? readStandardXpub : readXpub)(given, network);
}

/** BIP 48's first account for p2wsh. */
const accountPathOn = (network: string): string => `/48h/${network === "bitcoin" ? 0 : 1}h/0h/2h`;

/** The key that a master key brings to a wallet. In the standard layout, its BIP 48 account. */
export function walletKeyOf(
  master: HDKey,
  network: string,
  layout: Layout = "bitgo",
): { xpub: string; xprv: string } {
  if (layout === "bitgo")
    return { xpub: master.publicExtendedKey, xprv: master.privateExtendedKey };
  const path = accountPathOn(network);
  const account = master.derive(`m${path.replaceAll("h", "'")}`);
  return {
    xpub: `[${fingerprintText(master.fingerprint)}${path}]${account.publicExtendedKey}`,
    xprv: account.privateExtendedKey,
  };
}

/** The BIP 32 origin of one address's key, for a PSBT. */
export function originOf(key: string, addressPath: AddressPath): Origin {
  const { fingerprint, path } = originOfXpub(key);
  return { fingerprint, path: [...path, ...stepsTo(addressPath)] };
}

/** For comparing keys. It ignores parity, because taproot does. */
export const xOnlyKeyOf = (node: HDKey): string =>
  Buffer.from(node.publicKey ?? []).toString("hex", 1);

/** Finds which of the wallet's xpubs an xprv belongs to. It may also be that xpub's master key. */
export function matchPrivateKey(
  keys: Keys,
  xprv: string,
): { holder: Holder; root: HDKey } | undefined {
  const given = nodeOf(withVersion(xprv, VERSIONS.main.private));
  for (const holder of HOLDERS) {
    const steps = originOfXpub(keys[holder]).path;
    const below = steps.reduce((node, step) => node.deriveChild(step), given);
    const root = [given, below].find(
      (node) => xOnlyKeyOf(node) === xOnlyKeyOf(nodeOf(keys[holder])),
    );
    if (root) return { holder, root };
  }
  return undefined;
}
