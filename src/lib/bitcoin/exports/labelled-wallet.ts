// A file of BIP 329 labels may name its wallet's keys too.
import { MalformedError } from "../bytes.ts";
import { withOrigin } from "../descriptor-text.ts";
import { type Account, accountsIn, type Contents } from "./accounts.ts";
import { scriptOfAddress, scriptOfAny } from "./first-address.ts";
import { type LabelRecord, labelsAmong, recordsIn } from "./labels.ts";
import { handedOut } from "./reach.ts";
import { readKey } from "./text.ts";

/** How far along each chain a labelled address is looked for. */
const SEARCHED = 50;

const ORIGIN = /\[([0-9a-f]{8})([^\]]*)\]/gi;

/** An origin is a descriptor without its keys, and nothing says which xpub goes where. */
function candidatesOf(records: LabelRecord[]): Account[] {
  const keys = [...new Set(records.filter(({ type }) => type === "xpub").map(({ ref }) => ref))];
  const [origin, ...others] = new Set(records.flatMap((one) => one.origin ?? []));
  if (others.length > 0 || keys[0] === undefined) return [];
  if (origin === undefined) return keys.length === 1 ? (readKey(keys[0])?.accounts ?? []) : [];
  if (origin.match(ORIGIN)?.length !== keys.length) return [];
  const unplaced = [...keys];
  const descriptor = origin.replace(ORIGIN, (_, fingerprint: string, path: string) => {
    const known = keys.length === 1 ? fingerprint : undefined;
    return `${withOrigin(unplaced.shift() as string, known, path)}/<0;1>/*`;
  });
  return accountsIn([descriptor]);
}

/** The keys are believed only if they give one of the labelled addresses. */
export function readLabelledWallet(text: string): Contents {
  const records = recordsIn(text);
  const addresses = records.filter(({ type }) => type === "addr");
  const scripts = new Set(addresses.map(({ ref }) => scriptOfAddress(ref)?.toString("hex")));
  const isLabelled = ({ branches }: Account): boolean =>
    Array.from({ length: scripts.size > 0 ? SEARCHED : 0 }).some((_, position) =>
      branches.some(({ descriptor }) =>
        scripts.has(scriptOfAny(descriptor, position).toString("hex")),
      ),
    );
  const found = candidatesOf(records).filter(isLabelled);
  if (found.length === 0) {
    throw new MalformedError(
      "it holds BIP 329 labels, which do not say what their wallet is. Add the wallet, and then import them on its page",
    );
  }
  const accounts = found.map(({ branches }): Account => ({ branches }));
  for (const [chain, branch] of accounts.flatMap(({ branches }) => [...branches.entries()])) {
    const issued = addresses.reduce((most, { keypath }) => {
      const [, own, position] = /^\/(\d+)\/(\d{1,9})$/.exec(keypath ?? "") ?? [];
      return Number(own) === chain ? Math.max(most, Number(position) + 1) : most;
    }, 0);
    branch.reach = handedOut(issued);
  }
  return {
    format: "BIP 329 labels",
    name: records.find(({ type }) => type === "xpub")?.label ?? undefined,
    accounts,
    labels: labelsAmong(records).labels,
    summary: accounts.map(({ branches: [{ descriptor }] }) => descriptor).join("\n"),
  };
}
