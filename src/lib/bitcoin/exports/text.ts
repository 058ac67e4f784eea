// A key or descriptors, alone or among other text.
import { MalformedError } from "../bytes.ts";
import { EXTENDED, isAccountKey, pathsOf, withoutChecksum } from "../descriptor-text.ts";
import { type Account, accountsIn, type Contents } from "./accounts.ts";

const DESCRIPTOR =
  /\b(sh|wsh|wpkh|pkh|pk|tr|rawtr|addr|raw|combo|multi|sortedmulti)\([^\s"]*\)(#\w*)?/g;
const KEY = /^(\[[^\]]+\])?(0[23][0-9a-f]{64}|[xyztuv]pub\w+(\/[^()]+)?)$/i;

/** An xpub with no path after it, or with only `/*`. Those inside `musig()` get theirs after it. */
const NO_PATH = /\b([xyztuvYZUV]pub\w+)(?=[,)}])(?<!musig\([^()]*)/g;
const NO_CHAIN = /\b([xyztuvYZUV]pub\w+)\/\*(?=[,)}])/g;

export const NO_CHAIN_NAMED =
  "Its keys name no receiving or change chain, and wallets differ on what that means. Both readings are watched.";

/** Undoes what mail, editors and JSON do to a descriptor, and drops comments. */
export function tidy(given: string): string {
  const lines = given
    .replaceAll("\\/", "/")
    .replace(/[’′]/g, "'")
    .split(/[\r\n]+/);
  const text = lines.filter((line) => !/^\s*#(?!\w{8}\s*$)/.test(line)).join("\n");
  const isWhole = (line: string): boolean => line.split("(").length === line.split(")").length;
  const several = text.includes("(") && text.split("\n").every(isWhole);
  const plain = several
    ? text.replace(/(?<=[,(]) +|(?<! ) +(?=[,)])|(?<!\s)\s+(?=#)/g, "")
    : text.replace(/\s/g, "");
  return plain.trim().replace(/^"(.*)"$/, "$1");
}

/** A lone key as a descriptor's key expression, for each of its paths. An xpub without one gets `/0/*`. */
export function loneKeyIn(given: string): string[] | undefined {
  const [key, , , path] = KEY.exec(tidy(given)) ?? [];
  return key ? pathsOf(key.match(EXTENDED) && !path ? `${key}/0/*` : key) : undefined;
}

/** The types of address that wallets make from a key, the likeliest first. */
function formsFor(key: string): string[] {
  const purpose = /^\[\w+\/(\d+)['hH]/.exec(key)?.[1];
  if (/\b[YZUV]pub/.test(key) || ["45", "48", "87"].includes(purpose ?? "")) {
    throw new MalformedError("it is one key of a multisig. Give the whole descriptor");
  }
  if (purpose === "49" || /\b[yu]pub/.test(key)) return ["sh(wpkh(K))"];
  const named = { 44: "pkh(K)", 84: "wpkh(K)", 86: "tr(K)" }[purpose ?? ""];
  if (named || /\b[zv]pub/.test(key)) return [named ?? "wpkh(K)"];
  return ["wpkh(K)", "tr(K)", "sh(wpkh(K))", "pkh(K)"];
}

const alternatives = (accounts: Account[]): Account[] =>
  accounts.map((account) => ({ ...account, isAlternative: true }));

/** A key that does not show its address type is watched in every common one. */
export function readKey(given: string): Contents | undefined {
  const paths = loneKeyIn(given);
  if (!paths) return undefined;
  const [likeliest = [], ...others] = formsFor(tidy(given)).map((form) =>
    accountsIn(paths.map((path) => form.replace("K", path))),
  );
  const doubt = "The key does not say which type of address it is for, so all four are watched.";
  return {
    format: "Public key",
    accounts: [...likeliest, ...alternatives(others.flat())],
    notes: others.length > 0 ? [doubt] : [],
  };
}

/** Gives a path to each xpub that has none. */
export function belowBareKeys(descriptor: string, path = "/<0;1>/*"): string {
  return withoutChecksum(descriptor).replace(NO_PATH, `$1${path}`);
}

/** Gives a chain to each xpub that ends in `/*` alone, as Nunchuk writes them. */
export function belowChainlessKeys(descriptor: string, path = "/<0;1>/*"): string {
  return withoutChecksum(descriptor).replace(NO_CHAIN, `$1${path}`);
}

export function descriptorsIn(text: string): string[] {
  return tidy(text).match(DESCRIPTOR) ?? [];
}

/**
 * To Bitcoin Core, an xpub with no path is one key, and `/*` gives its children. Sparrow and Specter
 * mean the usual two chains by the first, and Nunchuk does by the second. Nothing in the text tells
 * which wrote it, so both readings are watched.
 */
export function readDescriptors(text: string): Contents | undefined {
  const written = descriptorsIn(text).map(withoutChecksum);
  if (written.length === 0) return undefined;
  const likelier: string[] = [];
  const lessLikely: string[] = [];
  for (const descriptor of written) {
    const bareKeys = descriptor.includes("*") ? [] : (descriptor.match(NO_PATH) ?? []);
    const isSparrows = bareKeys.length > 0 && bareKeys.every(isAccountKey);
    const chained =
      bareKeys.length > 0 ? belowBareKeys(descriptor) : belowChainlessKeys(descriptor);
    likelier.push(isSparrows ? chained : descriptor);
    if (chained !== descriptor) lessLikely.push(isSparrows ? descriptor : chained);
  }
  return {
    format: "Descriptor",
    accounts: [...accountsIn(likelier), ...alternatives(accountsIn(lessLikely))],
    notes: lessLikely.length > 0 ? [NO_CHAIN_NAMED] : [],
  };
}

/** The first addresses that a text names, in a comment or in a list of paths as Coldcard's does. */
export function firstAddressesIn(text: string): string[] {
  const named =
    /(?:first[ _]?(?:receiv\w+ )?address\W{1,6}|\/0\/0 => )((?:bc|tb|bcrt)1\w{20,}|[123mn]\w{25,34})\b/gi;
  return [...text.matchAll(named)].map(([, address]) => address as string);
}

/** Whether a text names a wallet besides its descriptors and their first addresses. */
export function hasStrayWallet(text: string): boolean {
  const plain = tidy(text);
  const known = [...descriptorsIn(text), ...firstAddressesIn(text)].join(" ");
  const named = plain.match(
    /\b([xyztuv]pub\w{100,}|(bc|tb|bcrt)1\w{30,}|[123mn]\w{32,34}|0x\w{40})\b/gi,
  );
  return named?.some((one) => !known.includes(one)) ?? false;
}
