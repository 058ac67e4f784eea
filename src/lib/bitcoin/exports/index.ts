// The one reader of what wallets export. Errors never quote the file, which may hold a secret.
import { MalformedError } from "../bytes.ts";
import { NETWORK_NAMES, type NetworkName } from "../networks.ts";
import type { Account, Branch, Contents } from "./accounts.ts";
import { readBsms } from "./bsms.ts";
import { readCaravan, readCore, readLiana, readSpecter, readSpecterLine } from "./coordinators.ts";
import { readGenericJson, readMultisigText, readWasabi } from "./devices.ts";
import { readElectrum } from "./electrum.ts";
import { isObject } from "./fields.ts";
import { jsonIn, LONGEST_TEXT, textOf } from "./file.ts";
import { isFirstAddress, networksOf, networksOfAddress, scriptOfAny } from "./first-address.ts";
import { readLabelledWallet } from "./labelled-wallet.ts";
import { looksLikeLabels } from "./labels.ts";
import { isRanged } from "./reach.ts";
import { firstAddressesIn, hasStrayWallet, readDescriptors, readKey } from "./text.ts";

/** Each returns undefined for a file that is not its own. A new format is one more of these. */
const TEXT_FORMATS = [readBsms, readSpecterLine, readMultisigText, readFreeText];
const JSON_FORMATS = [
  readCore,
  readLiana,
  readElectrum,
  readCaravan,
  readSpecter,
  readGenericJson,
  readWasabi,
];

const MOST = { chains: 32, fixed: 1000 };

const NETWORKS_NAMED: Record<string, NetworkName[]> = {
  xrt: ["regtest"],
  xtn: ["testnet", "testnet4", "signet"],
};

export interface WalletExport extends Omit<Contents, "network"> {
  notes: string[];
  /** Those that its keys fit, and those of them that the file points to. */
  networks: NetworkName[];
  likelyNetworks: NetworkName[];
}

function firstOf<T>(readers: ((file: T) => Contents | undefined)[], file: T): Contents | undefined {
  for (const read of readers) {
    const contents = read(file);
    if (contents) return contents;
  }
  return undefined;
}

/** Descriptors or a key in a text of no known format. A first address that it names must be theirs. */
function readFreeText(text: string): Contents | undefined {
  const contents = readKey(text) ?? readDescriptors(text);
  const branches = contents?.accounts.flatMap((account) => account.branches) ?? [];
  if (contents && /"(next_index|range)"\s*:/.test(text)) {
    throw new MalformedError(
      "it has ranges of addresses that cannot be read. Give all that `listdescriptors` prints, and nothing else",
    );
  }
  if (contents?.format === "Descriptor" && hasStrayWallet(text))
    contents.notes?.push(
      "It also has an address or an xpub outside its descriptors. That is not watched.",
    );
  for (const address of contents ? firstAddressesIn(text).slice(0, MOST.chains) : []) {
    const own = branches
      .slice(0, MOST.chains)
      .find((one) => isFirstAddress(address, one.descriptor));
    if (!own) throw wrongFirstAddress();
    own.first = address;
  }
  return contents;
}

function contentsOf(text: string): Contents | undefined {
  if (looksLikeLabels(text)) return readLabelledWallet(text);
  const json = jsonIn(text);
  if (
    Array.isArray(json?.descriptors) &&
    json.descriptors.some((one) => isObject(one) && "address" in one)
  )
    throw new MalformedError("it is a JSON list of wallets. Import that as CSV");
  const known = json && firstOf(JSON_FORMATS, json);
  return known ?? (text.length > LONGEST_TEXT ? undefined : firstOf(TEXT_FORMATS, text));
}

const wrongFirstAddress = (): MalformedError =>
  new MalformedError("the first address in it is not the one that its keys give. Export it again");

/** Throws for a branch that cannot be derived, unless it was only our guess. */
function isSound({ descriptor, first, isImplied }: Branch): boolean {
  try {
    scriptOfAny(descriptor);
  } catch (error) {
    if (isImplied && error instanceof MalformedError) return false;
    throw error;
  }
  if (first !== undefined && !isFirstAddress(first, descriptor)) throw wrongFirstAddress();
  return true;
}

function checkSize(branches: Branch[]): void {
  const chains = branches.filter(({ descriptor }) => isRanged(descriptor)).length;
  if (chains > MOST.chains)
    throw new MalformedError(`it holds more than ${MOST.chains} ranged descriptors`);
  if (branches.length - chains > MOST.fixed)
    throw new MalformedError(
      `it holds more than ${MOST.fixed} single addresses. Import them as a list`,
    );
}

/** What an account leaves out that its wallet may have. */
function omissionOf({ branches: [{ descriptor }, change], isAlternative }: Account): string[] {
  if (change || isAlternative || !descriptor.includes("pub")) return [];
  return [
    isRanged(descriptor)
      ? "It names no change addresses. If the wallet has any, their coins are not watched."
      : "Its keys have a fixed path, so only that one address is watched.",
  ];
}

/** What a wallet's export stands for. Every descriptor in it has been derived once. */
export function readExport(given: string, expected = "an address"): WalletExport {
  const text = textOf(given);
  const found = contentsOf(text);
  if (!found && jsonIn(text))
    throw new MalformedError(
      "it is JSON of no wallet that Belfry knows. Export a descriptor instead",
    );
  if (!found) {
    throw new MalformedError(`it is neither ${expected}, an xpub nor a descriptor`);
  }
  const { network, notes = [], ...contents } = found;
  if (contents.accounts.length === 0) throw new MalformedError("it holds no key or address");
  checkSize(contents.accounts.flatMap((account) => account.branches));
  const accounts = contents.accounts.map(
    (account): Account => ({
      ...account,
      branches: account.branches.filter(isSound) as Account["branches"],
    }),
  );
  const branches = accounts.flatMap((account) => account.branches);
  const fitting = branches.map(({ descriptor }) => networksOf(descriptor));
  const networks = NETWORK_NAMES.filter((name) => fitting.every((some) => some.includes(name)));
  if (networks.length === 0) throw new MalformedError("its descriptors are for different networks");
  const hints = [
    ...branches.flatMap(({ first }) => (first ? [networksOfAddress(first)] : [])),
    ...(network ? [NETWORKS_NAMED[network.toLowerCase()] ?? [network]] : []),
  ];
  return {
    ...contents,
    accounts,
    notes: [...new Set([...notes, ...accounts.flatMap(omissionOf)])],
    networks,
    likelyNetworks: networks.filter((name) => hints.every((some) => some.includes(name))),
  };
}
