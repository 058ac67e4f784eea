// For those who need one descriptor to pay, or one key to sign with, out of an export.
import { MalformedError } from "../bytes.ts";
import { EXTENDED, isMainnetKey, pathsOf } from "../descriptor-text.ts";
import type { NetworkName } from "../networks.ts";
import { bsmsKeyIn } from "./bsms.ts";
import { multisigKeyIn, wasabiKeyIn } from "./devices.ts";
import { electrumKeyIn } from "./electrum.ts";
import { jsonIn, textOf } from "./file.ts";
import { readExport } from "./index.ts";
import { looksLikeLabels } from "./labels.ts";
import { loneKeyIn, NO_CHAIN_NAMED } from "./text.ts";

const ONE_KEY = /^(?:sh\()?(?:wpkh|pkh|tr)\(([^(),]+)\)+$/;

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

/** The key that a device's file offers to a multisig. */
function offeredKeyIn(text: string): string | undefined {
  const json = looksLikeLabels(text) ? undefined : jsonIn(text);
  return json ? (multisigKeyIn(json) ?? wasabiKeyIn(json) ?? electrumKeyIn(json)) : bsmsKeyIn(text);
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
  return text.includes("(") || text.includes("{")
    ? keyOfOneSigner(text).replace(/\/[01]\/\*$/, "")
    : undefined;
}
