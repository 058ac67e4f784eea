// A standard wallet as the files that other software imports. All of it comes from the recovery sheet.
import type { HDKey } from "@scure/bip32";
import { addressOf } from "../../lib/bitcoin/addresses.ts";
import { chainOf, chainsOf } from "../../lib/bitcoin/chain-codes.ts";
import { withChecksum } from "../../lib/bitcoin/descriptor-text.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import {
  deriveAddress,
  descriptorOf,
  HOLDERS,
  type Holder,
  standardDescriptorOf,
} from "../../lib/bitcoin/two-of-three.ts";
import {
  fingerprintText,
  originOfXpub,
  pathText,
  withoutOrigin,
  withVersion,
} from "../../lib/bitcoin/xpubs.ts";
import { p2wshVersionsOn, versionsOn } from "./bitcoin/keys.ts";
import type { RecoverySheet } from "./recovery-sheet.ts";

export const EXPORT_FORMATS = ["descriptor", "bsms", "coldcard", "core", "electrum"] as const;
export type ExportFormat = (typeof EXPORT_FORMATS)[number];

/** Those that can hold private keys. */
export const SIGNING_FORMATS: ExportFormat[] = ["core", "electrum"];

/** The private keys of the sheet's xpubs. Only the command line has any. */
export type PrivateKeys = Partial<Record<Holder, HDKey>>;

/** The tower hands out up to 100 unpaid addresses in a row. */
const ELECTRUM_GAP_LIMIT = 120;

/** Core's default. It extends the range by itself as addresses are used. */
const CORE_RANGE = [0, 999];

/** Older readers know only this mark of a hardened step. */
const withApostrophes = (text: string): string => text.replace(/(?<=\/\d+)h/g, "'");

function partsOf(key: string): { fingerprint: string; path: string; xpub: string } {
  const { fingerprint, path } = originOfXpub(key);
  return {
    fingerprint: fingerprintText(fingerprint),
    path: withApostrophes(`m${pathText(path)}`),
    xpub: withoutOrigin(key),
  };
}

function descriptorFile({ keys }: RecoverySheet): string {
  return `${withChecksum(standardDescriptorOf(keys))}\n`;
}

/** BIP 129's descriptor record. A Coldcard would take a final line break for a fifth line. */
async function bsmsRecord({ keys, network }: RecoverySheet): Promise<string> {
  const template = withApostrophes(standardDescriptorOf(keys)).replaceAll("/<0;1>/*", "/**");
  const first = deriveAddress(keys, {
    chain: chainOf("p2wsh", "receive", "standard"),
    position: 0,
  });
  const address = await addressOf(first.script, network as NetworkName);
  return ["BSMS 1.0", template, "/0/*,/1/*", address].join("\n");
}

/** A Coldcard takes 1 to 20 ASCII characters, reads `#` as a comment, and names files after it. */
function coldcardName({ name, id }: RecoverySheet): string {
  const plain = name.normalize("NFKD").replace(/\p{Mark}/gu, "");
  const words = plain.match(/[\w-]+/g) ?? [`Belfry ${id}`];
  return words.join(" ").slice(0, 20).trim();
}

function coldcardFile(sheet: RecoverySheet): string {
  const keys = HOLDERS.map((holder) => {
    const { fingerprint, path, xpub } = partsOf(sheet.keys[holder]);
    return `\nDerivation: ${path}\n${fingerprint.toUpperCase()}: ${xpub}\n`;
  });
  return `Name: ${coldcardName(sheet)}\nPolicy: 2 of 3\nFormat: P2WSH\n${keys.join("")}`;
}

/** The argument of `importdescriptors`, on one line, since `bitcoin-cli -stdin` reads one from each. */
function coreFile(sheet: RecoverySheet, secrets: PrivateKeys): string {
  const keys = { ...sheet.keys };
  for (const holder of HOLDERS) {
    const xprv = secrets[holder]?.privateExtendedKey;
    const own = xprv && withVersion(xprv, versionsOn(sheet.network).private);
    if (own) keys[holder] = keys[holder].replace(withoutOrigin(keys[holder]), own);
  }
  const requests = chainsOf("standard").map((chain) => ({
    desc: withChecksum(descriptorOf(keys, chain) as string),
    timestamp: 0,
    active: true,
    internal: chain === chainOf("p2wsh", "change", "standard"),
    range: CORE_RANGE,
  }));
  return `${JSON.stringify(requests)}\n`;
}

/** Version 20 is the first whose keys have an origin. Electrum upgrades the file on opening it. */
function electrumFile({ keys, network }: RecoverySheet, secrets: PrivateKeys): string {
  const versions = p2wshVersionsOn(network);
  const keystores = HOLDERS.map((holder, n) => {
    const { fingerprint, path, xpub } = partsOf(keys[holder]);
    const xprv = secrets[holder]?.privateExtendedKey;
    const keystore = {
      type: "bip32",
      xpub: withVersion(xpub, versions.public),
      xprv: xprv ? withVersion(xprv, versions.private) : null,
      derivation: path,
      root_fingerprint: fingerprint,
    };
    return [`x${n + 1}/`, keystore];
  });
  const wallet = {
    wallet_type: "2of3",
    seed_version: 20,
    use_encryption: false,
    gap_limit: ELECTRUM_GAP_LIMIT,
    ...Object.fromEntries(keystores),
  };
  return `${JSON.stringify(wallet, null, 2)}\n`;
}

type Writer = (sheet: RecoverySheet, secrets: PrivateKeys) => string | Promise<string>;

const FILES: Record<ExportFormat, { write: Writer; ending: string }> = {
  descriptor: { write: descriptorFile, ending: "-descriptor.txt" },
  bsms: { write: bsmsRecord, ending: ".bsms" },
  coldcard: { write: coldcardFile, ending: "-coldcard.txt" },
  core: { write: coreFile, ending: "-core.json" },
  electrum: { write: electrumFile, ending: "-electrum.json" },
};

/** Undefined for a wallet that the formats can describe. */
export function whyNoExport({ kind, layout }: RecoverySheet, format: ExportFormat) {
  if (kind === "safe")
    return "This wallet is a Safe, and these formats are Bitcoin's. An app for Safes needs only its address.";
  if (layout === "standard") return undefined;
  return format === "descriptor" || format === "core"
    ? "This wallet has BitGo's layout. No descriptor covers its p2tr addresses, so other software would miss coins. The recovery sheet has descriptors for the other types."
    : "This wallet has BitGo's layout, with four types of address and unsorted keys at 0/0/<chain>/<index>. This format has room for one type, two steps below each key.";
}

/** Ask `whyNoExport` first. */
export async function exportOf(
  sheet: RecoverySheet,
  format: ExportFormat,
  secrets: PrivateKeys = {},
): Promise<{ name: string; content: string }> {
  const { write, ending } = FILES[format];
  return { name: `wallet-${sheet.id}${ending}`, content: await write(sheet, secrets) };
}
