import { totalOf } from "../bitcoin/fees.ts";
import { counted } from "../text.ts";
import { parseJson, VaultError } from "./errors.ts";
import { parseFile, read, transactionsAsJson, write } from "./formats.ts";
import { type Draft, Plan } from "./plan.ts";
import { type Prototype, readPrototype, verifyPrototype } from "./python-vaults.ts";
import { attachSigned, type Progress, verifyAll } from "./signatures.ts";
import { termsAsJson } from "./terms.ts";
import { goesCold, type Tree } from "./tree.ts";
import { outpointOf, type Vault, vaultOf } from "./vault.ts";
import { payeesOf } from "./wallets.ts";

export const BURN_WARNING =
  "Each burn destroys the coins that it spends, for good, and whoever has the file can send it. Keep it offline, apart from the store, and never give it to a tower.";

export function writeStore({ terms, wallets, funding, drafts }: Vault): string {
  return write("vault-store", {
    terms: termsAsJson(terms),
    wallets,
    funding,
    transactions: transactionsAsJson(drafts),
  });
}

/**
 * Reads Belfry's store or python-vaults'. Ours is planned again from its terms, and refused
 * unless it holds exactly those transactions. Signatures are left to `verifyStore`.
 */
export async function readStore(file: Uint8Array | string): Promise<Vault | Prototype> {
  const json = parseJson("the store", file);
  if (Array.isArray(json)) return readPrototype(json);
  const { terms, wallets, funding, transactions } = read("vault-store", "the store", json);
  const plan = new Plan(terms);
  const drafts = attachSigned(await plan.drafts(outpointOf(plan, funding)), transactions);
  return vaultOf(plan, wallets, funding, drafts);
}

export function writeBurns(burns: Draft[]): string {
  return write("vault-burns", { warning: BURN_WARNING, transactions: transactionsAsJson(burns) });
}

export async function readBurns(
  { terms, tree }: Vault,
  file: Uint8Array | string,
): Promise<Draft[]> {
  const { transactions } = parseFile("vault-burns", "the burns", file);
  const drafts = await new Plan(terms, { burns: true }).drafts(tree.root.outpoint);
  return attachSigned(
    drafts.filter(({ kind }) => kind === "burn"),
    transactions,
  );
}

/** Checks that every amount adds up, and that every coin can be sent to the cold wallet. */
function checkTree(tree: Tree): void {
  for (const { name, spends, coins, fee, anchor = 0n } of tree.steps.slice(1)) {
    const spent = totalOf(spends.flatMap((outpoint) => tree.coin(outpoint) ?? []));
    if (fee < 0n || spent !== totalOf(coins) + anchor + fee) {
      throw new VaultError(
        `${name} does not account for the ${counted(spent, "sat")} that it spends.`,
      );
    }
  }
  for (const coin of tree.steps.flatMap(({ coins }) => coins)) {
    if (coin.kind === "cold" || coin.kind === "burnt" || tree.spendersOf(coin).some(goesCold))
      continue;
    throw new VaultError(`${coin.name} has no way to cold.`);
  }
}

/** Throws a `VaultError` at the first thing that is wrong with a store. */
export async function verifyStore(store: Vault | Prototype, progress?: Progress): Promise<void> {
  checkTree(store.tree);
  if (!("terms" in store)) return verifyPrototype(store);
  checkPayees(store);
  await verifyAll(store.terms, store.drafts, progress);
}

/** A person checks the descriptors, but the scripts come from the terms, so the two must agree. */
export function checkPayees({ terms, wallets }: Pick<Vault, "terms" | "wallets">): void {
  const { hotKeys, coldScript } = payeesOf(wallets, terms.network, terms.shards);
  if (coldScript !== terms.coldScript)
    throw new VaultError("The tree does not pay the cold wallet that it names.");
  if (hotKeys.join() !== terms.hotKeys.join())
    throw new VaultError("The tree does not pay the hot key that it names.");
}
