// What every format is read into.
import { pathsOf, withoutChecksum } from "../descriptor-text.ts";
import type { Label } from "./labels.ts";
import { type Reach, widest } from "./reach.ts";

/** One chain of addresses, or one fixed script. */
export interface Branch {
  /** Canonical, and without a checksum. */
  descriptor: string;
  reach?: Reach | undefined;
  /** Its first address, if the file has it. */
  first?: string | undefined;
  /** Set for the other half of a pair, where the file named only one. */
  isImplied?: true;
}

/** A wallet's addresses of one type. */
export interface Account {
  /** The receiving chain, and then that of change. */
  branches: [Branch, ...Branch[]];
  /** Set for what is watched but never paid: a less likely reading of a file, or a retired key. */
  isAlternative?: true;
}

/** What a format's reader makes of a file. */
export interface Contents {
  /** Such as "BSMS record". */
  format: string;
  accounts: Account[];
  name?: string | undefined;
  /** The network as the file names it. */
  network?: string | undefined;
  labels?: Label[];
  /** What its user should know: a part that is not watched, or a doubt. */
  notes?: string[];
  /** Stands for the file in lists, where the file holds more than keys. */
  summary?: string;
  /** Set where the accounts are the address types of one wallet, so that any of them may be paid. */
  isOneWallet?: true;
}

/** The descriptors that one written descriptor stands for, as a list of paths for each script. */
export function expanded(written: string): string[][] {
  const paths = pathsOf(withoutChecksum(written));
  const keys = paths.map((path) => /^combo\((.*)\)$/.exec(path)?.[1]);
  if (keys[0] === undefined) return [paths];
  const isCompressed = !/(^|\])04[0-9a-f]{128}$/i.test(keys[0]);
  const forms = [...(isCompressed ? ["wpkh(K)", "sh(wpkh(K))"] : []), "pkh(K)", "pk(K)"];
  return forms.map((form) => keys.map((key) => form.replace("K", key as string)));
}

/** Moves each even chain to the odd one after it, or back. Liana reuses a key at `<2;3>`. */
function shifted(descriptor: string, by: 1 | -1): string {
  return descriptor.replace(/\/(\d+)\/\*/g, (step, chain: string) =>
    Number(chain) % 2 === (by === 1 ? 0 : 1) ? `/${Number(chain) + by}/*` : step,
  );
}

/** A lone chain and its other half. Chains 0 and 1 always have one, and others if the file does. */
function pairOf(descriptor: string, stated: Map<string, Branch>): string[] {
  const [change, receiving] = [shifted(descriptor, 1), shifted(descriptor, -1)];
  if (descriptor.includes("/0/*")) return [descriptor, change];
  if (descriptor.includes("/1/*")) return [receiving, descriptor];
  if (change !== descriptor && stated.has(change)) return [descriptor, change];
  return receiving !== descriptor && stated.has(receiving) ? [receiving, descriptor] : [descriptor];
}

/** Pairs receiving chains with their change. Each group holds the paths of one written descriptor. */
export function accountsOf(groups: Branch[][]): Account[] {
  const stated = new Map<string, Branch>();
  for (const branch of groups.flat()) {
    const reach = widest(stated.get(branch.descriptor)?.reach, branch.reach);
    stated.set(branch.descriptor, { ...branch, reach });
  }
  const taken = new Set<string>();
  return groups
    .toSorted((a, b) => b.length - a.length)
    .flatMap((group): Account[] => {
      const given = group.map(({ descriptor }) => descriptor);
      const all = given.length > 1 ? given : pairOf(given[0] as string, stated);
      const [first, ...others] = [...new Set(all)]
        .filter((descriptor) => !taken.has(descriptor))
        .map((descriptor): Branch => stated.get(descriptor) ?? { descriptor, isImplied: true });
      for (const descriptor of all) taken.add(descriptor);
      return first ? [{ branches: [first, ...others] }] : [];
    });
}

/** `facts` are about the receiving chain, and then about that of change. */
export function accountsIn(
  written: string[],
  ...facts: Pick<Branch, "reach" | "first">[]
): Account[] {
  const groups = written.flatMap(expanded);
  const accounts = accountsOf(groups.map((paths) => paths.map((descriptor) => ({ descriptor }))));
  for (const { branches } of accounts)
    for (const [n, branch] of branches.entries()) Object.assign(branch, facts[n]);
  return accounts;
}

const WRAPPERS = { P2SH: "sh(M)", "P2SH-P2WSH": "sh(wsh(M))", P2WSH: "wsh(M)" };

export const MULTISIG_TYPES = ["P2SH", "P2SH-P2WSH", "P2WSH"] as const;

export type MultisigType = (typeof MULTISIG_TYPES)[number];

/** Undefined for a name that is none of the three. Wallets spell the nested one in both orders. */
export function multisigTypeOf(name: string): MultisigType | undefined {
  const parts = name.trim().toUpperCase().split(/[-_]/).sort().join("-");
  return MULTISIG_TYPES.find((type) => type === parts);
}

/** The descriptor of the multisig that coordinators make from account keys, by BIP 67. */
export function sortedMultisig(type: MultisigType, threshold: number, keys: string[]): string {
  const paths = keys.map((key) => `${key}/<0;1>/*`);
  return WRAPPERS[type].replace("M", `sortedmulti(${threshold},${paths.join(",")})`);
}
