// What a tower is given: the terms, and the signed ways to cold. It can neither open nor burn.
import type { Hash } from "../bitcoin/bytes.ts";
import { jsonIn } from "./errors.ts";
import { type Content, listOf, read, write } from "./formats.ts";
import { Plan } from "./plan.ts";
import { adopterOf, checkCount, verifyAll } from "./signatures.ts";
import { termsAsJson } from "./terms.ts";
import { type Coin, goesCold, makerOf, type Step, Tree } from "./tree.ts";
import type { Vault } from "./vault.ts";

export type GuardFile = Content<"vault-guard">;

/** `expected` are the owner's own transactions so far, which would otherwise set the tower off. */
export function writeGuardFile({ terms, tree, drafts }: Vault, expected: Hash[] = []): string {
  const transactions = listOf(drafts.filter(goesCold));
  return write("vault-guard", {
    terms: termsAsJson(terms),
    outpoint: tree.root.outpoint,
    transactions,
    expected,
  });
}

export function readGuardFile(file: Uint8Array | string): GuardFile {
  return guardFileOf(jsonIn("the file", file));
}

/** The same, for a file that has been parsed. */
export function guardFileOf(json: unknown): GuardFile {
  return read("vault-guard", "the file", json);
}

/** A tower knows no more of the funding than the coin that it makes. */
function fundingOf(root: Coin): Step {
  return {
    name: "funding",
    kind: "funding",
    txid: makerOf(root.outpoint),
    spends: [],
    wait: 0,
    fee: 0n,
    coins: [root],
    anchor: undefined,
  };
}

/** Plans the tree from the file's terms, and checks every signature in it. */
export async function guardedTree({ terms, outpoint, transactions }: GuardFile): Promise<Tree> {
  const plan = new Plan(terms);
  const adopt = adopterOf(transactions);
  // Each is checked as it is planned, so that a bad file does not cost the planning of a whole tree.
  const steps = await plan.drafts(outpoint, async (draft) => {
    if (!goesCold(draft)) return draft;
    const push = adopt(draft);
    await verifyAll(terms, [push]);
    return push;
  });
  checkCount(steps.filter(goesCold), transactions);
  return new Tree(terms.network, fundingOf(plan.rootAt(outpoint)), steps);
}
