// For those who need one descriptor to pay, or one key to sign with, out of an export.
import { MalformedError } from "../bytes.ts";
import { EXTENDED, isMainnetKey, pathsOf } from "../descriptor-text.ts";
import type { NetworkName } from "../networks.ts";
import { bsmsKeyIn } from "./bsms.ts";
import {
  hasMultisigAccount,
  lacksP2wshAccount,
  multisigKeyIn,
  oneKeyIn,
  wasabiKeyIn,
} from "./devices.ts";
import { electrumKeyIn } from "./electrum.ts";
import type { Json } from "./fields.ts";
import { jsonIn, textOf } from "./file.ts";
import { readExport } from "./index.ts";
import { looksLikeLabels } from "./labels.ts";
import { loneKeyIn, NO_CHAIN_NAMED } from "./text.ts";

const ONE_KEY = /^(?:sh\()?(?:wpkh|pkh|tr)\(([^(),]+)\)+$/;
const LISTED_KEY = /^[ \t]*\[[0-9a-fA-F]{8}[\d/'hH]*\][xyztuvYZUV]pub\w{107}[ \t]*$/gm;
const P2WSH_ORIGIN = /^\[\w{8}\/48h\/\d+h\/\d+h\/2h\]/;

function onNetwork(text: string, network: NetworkName): string {
  const stray = text.match(EXTENDED)?.find((key) => isMainnetKey(key) !== (network === "bitcoin"));
  if (!stray) return text;
  const home = isMainnetKey(stray) ? "mainnet" : "a test network";
  throw new MalformedError(`its ${stray.slice(0, 4)} is for ${home}, and not for ${network}`);
}

function descriptorToPay(given: string): string {
  const { accounts, isOneWallet } = readExport(given, "a compressed public key");
  const stated = accounts
    .filter(({ isAlternative }) => !isAlternative)
    .flatMap(({ branches }) => branches.find(({ isImplied }) => !isImplied)?.descriptor ?? []);
  const segwit = stated.find((one) => /^(wpkh|wsh)\(.*\*/.test(one));
  const chosen = stated.length === 1 ? stated[0] : isOneWallet && segwit;
  if (chosen) return chosen;
  throw new MalformedError(`it holds ${stated.length} different descriptors. Give one`);
}

/** The receiving descriptor of an export. Of a wallet with several types, that of native segwit. */
export function descriptorIn(given: string, network: NetworkName): string {
  return onNetwork(descriptorToPay(given), network);
}

/** Whether wallets disagree on which addresses it has, so that the one chosen may not be its owner's. */
export function isAmbiguous(given: string): boolean {
  return given.includes("(") && readExport(given).notes.includes(NO_CHAIN_NAMED);
}

function keyOfOneSigner(given: string): string {
  const key = ONE_KEY.exec(descriptorToPay(given))?.[1];
  if (key) return key;
  throw new MalformedError("it has to be one key, and not a multisig, a script or an address");
}

const noP2wshAccount = (): MalformedError =>
  new MalformedError(
    "none of its accounts is BIP 48's for P2WSH, at m/48h/…/2h. Use the device's export for a multisig",
  );

/** Of one device's keys, each after its origin and on a line of its own, the one for P2WSH. */
function listedKeyIn(text: string): string | undefined {
  const lines = text.replace(/[’′]/g, "'").match(LISTED_KEY) ?? [];
  // A line that begins with a slash is the path of the key above it.
  if (lines.length !== text.match(EXTENDED)?.length || /\(|^\s*\//m.test(text)) return undefined;
  const keys = [...new Set(lines.map((line) => pathsOf(line.trim())[0] as string))];
  if (keys.length === 1) return keys[0];
  if (new Set(keys.map((key) => key.slice(1, 9).toLowerCase())).size > 1)
    throw new MalformedError("it holds the keys of several devices. Give one");
  const [key, ...others] = keys.filter((one) => P2WSH_ORIGIN.test(one));
  if (!key) throw noP2wshAccount();
  if (others.length === 0) return key;
  throw new MalformedError(`it holds ${others.length + 1} accounts for P2WSH. Give one`);
}

const jsonOfOneDevice = (text: string): Json | undefined =>
  looksLikeLabels(text) ? undefined : jsonIn(text);

/** The key that a device's file offers to a multisig. */
function offeredKeyIn(text: string): string | undefined {
  const json = jsonOfOneDevice(text);
  if (!json) return bsmsKeyIn(text) ?? listedKeyIn(text);
  return multisigKeyIn(json) ?? oneKeyIn(json) ?? wasabiKeyIn(json) ?? electrumKeyIn(json);
}

/** One signer's key with its receiving chain, for use alone or in a multisig. */
export function keyIn(given: string, network: NetworkName, use: "alone" | "multisig"): string {
  const text = textOf(given);
  const lone = loneKeyIn((use === "multisig" && offeredKeyIn(text)) || text)?.[0];
  return onNetwork(lone ?? keyOfOneSigner(text), network);
}

/** The xpub, after its origin, that a file offers to a multisig. Undefined if the text is no file. */
export function accountKeyIn(given: string): string | undefined {
  const text = textOf(given);
  const offered = offeredKeyIn(text);
  if (offered) return pathsOf(offered)[0];
  const json = jsonOfOneDevice(text);
  if (
    json &&
    !("xfp" in json) &&
    (hasMultisigAccount(json) || ("xpub" in json && !text.includes("(")))
  )
    throw new MalformedError(
      "its xpub has no origin. Give a file that also has the master fingerprint and the path",
    );
  const hasSeveral = (text.match(EXTENDED)?.length ?? 0) > 1;
  return hasSeveral || text.includes("(") || text.includes("{")
    ? keyOfOneSigner(text).replace(/\/[01]\/\*$/, "")
    : undefined;
}

/**
 * Likewise, for a P2WSH multisig. No other account on a device's list will do in its place, since
 * the device may refuse to sign with that.
 */
export function p2wshKeyIn(given: string): string | undefined {
  const json = jsonOfOneDevice(textOf(given));
  if (json && lacksP2wshAccount(json)) throw noP2wshAccount();
  return accountKeyIn(given);
}
