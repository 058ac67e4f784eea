// The file that a tower is given: the vault's terms and the signed transactions that pay the cold
// wallet. With these a tower can neither open the vault nor burn its coins.
import type { Hash } from "../bitcoin/bytes.ts";
import { parseJson } from "./errors.ts";
import { type Content, read, transactionsAsJson, write } from "./formats.ts";
import { Plan } from "./plan.ts";
import { checkCount, signedAttacher, verifyAll } from "./signatures.ts";
import { termsAsJson } from "./terms.ts";
import { type Coin, goesCold, makerOf, type Step, Tree } from "./tree.ts";
import type { Vault } from "./vault.ts";

export type GuardFile = Content<"vault-guard">;

/** `expected` lists the owner's own transactions so far, which the tower would take for a theft. */
export function writeGuardFile({ terms, tree, drafts }: Vault, expected: Hash[] = []): string {
  const transactions = transactionsAsJson(drafts.filter(goesCold));
  return write("vault-guard", {
    terms: termsAsJson(terms),
    outpoint: tree.root.outpoint,
    transactions,
    expected,
  });
}

export function readGuardFile(file: Uint8Array | string): GuardFile {
  return guardFileOf(parseJson("the file", file));
}

/** Like `readGuardFile`, for JSON that is parsed already. */
export function guardFileOf(json: unknown): GuardFile {
  return read("vault-guard", "the file", json);
}

/** A placeholder for the funding, of which a tower knows only the vault's outpoint. */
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
  const attach = signedAttacher(transactions);
  // Check each one as it is planned, so that a bad file fails before the whole tree is built.
  const steps = await plan.drafts(outpoint, async (draft) => {
    if (!goesCold(draft)) return draft;
    const push = attach(draft);
    await verifyAll(terms, [push]);
    return push;
  });
  checkCount(steps.filter(goesCold), transactions);
  return new Tree(terms.network, fundingOf(plan.rootAt(outpoint)), steps);
}
