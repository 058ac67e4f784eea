// BIP 129. A descriptor record has four lines: the version, a template, its paths and a first address.
import { MalformedError } from "../bytes.ts";
import { withoutChecksum } from "../descriptor-text.ts";
import { accountsIn, accountsOf, type Contents, expanded } from "./accounts.ts";
import { isFirstAddress } from "./first-address.ts";
import { belowBareKeys, belowChainlessKeys, descriptorsIn } from "./text.ts";

const VERSION = /^BSMS (\S+)\s/i;
const PATHS = /(?<=\s)(?:\/[\d*/]+\s*,\s*)*\/[\d/]*\*(?=\s|$)|No\s+path\s+restrictions/i;

/** The key in a signer's record of the first round. */
export function bsmsKeyIn(text: string): string | undefined {
  return VERSION.test(text) ? /^(\[[^\]]+\]\w+)\s*$/m.exec(text)?.[1] : undefined;
}

/** By their shape and not their number, since pasting and mail add and remove line breaks. */
function partsOf(text: string): { template: string; paths: string[]; first: string | undefined } {
  const [whole = "", body = ""] = /^(.*\)(?:\s*#\w{8})?)/s.exec(text.replace(VERSION, "")) ?? [];
  const [template] = descriptorsIn(body);
  if (!template) throw new MalformedError("it is a BSMS record without a descriptor");
  const rest = ` ${text.replace(VERSION, "").slice(whole.length)}`;
  const [restrictions = ""] = PATHS.exec(rest) ?? [];
  const [first, ...more] = rest.replace(restrictions, "").split(/\s+/).filter(Boolean);
  if (more.length > 0 || first?.startsWith("/"))
    throw new MalformedError("the paths in its third line are not such as /0/*,/1/*");
  const paths = restrictions.startsWith("/") ? restrictions.split(/\s*,\s*/) : [];
  return { template: withoutChecksum(template), paths, first };
}

export function readBsms(text: string): Contents | undefined {
  const version = VERSION.exec(text)?.[1];
  if (!version) return undefined;
  if (version !== "1.0") throw new MalformedError("it is a BSMS record of a version after 1.0");
  if (!text.includes("(") && bsmsKeyIn(text)) {
    throw new MalformedError(
      "it is one signer's BSMS key record. Give the wallet's record, which the coordinator makes",
    );
  }
  const { template, paths, first } = partsOf(text);
  const filled = (paths.length > 0 ? paths : ["/0/*", "/1/*"]).map((path) => {
    // Some coordinators write the first address's own path where the template should be.
    const open = template.includes("*") ? template : template.replaceAll(/\/0\/0(?=[,)])/g, "/**");
    const bare = open.includes("*") ? open : belowBareKeys(open, path);
    return belowChainlessKeys(bare, path).replaceAll("/**", path);
  });
  const [one = "", ...others] = new Set(filled);
  const chains = [one, ...others].flatMap((each) => expanded(each).flat());
  const usual = accountsOf([chains.map((descriptor) => ({ descriptor }))]);
  const literal = one === template || template.includes("/**") ? [] : accountsIn([template]);
  const format = "BSMS record";
  if (first === undefined) {
    const accounts = [
      ...usual,
      ...literal.map((each) => ({ ...each, isAlternative: true as const })),
    ];
    return { format, accounts, notes: ["The record has no first address to check."] };
  }
  // The first address tells which reading the coordinator meant.
  const accounts = [usual, literal].find(
    ([account]) => account && isFirstAddress(first, account.branches[0].descriptor),
  );
  if (!accounts?.[0]) {
    throw new MalformedError(
      "the record's first address is not its descriptor's, so one of them was changed. Export it again",
    );
  }
  accounts[0].branches[0].first = first;
  return { format, accounts };
}
