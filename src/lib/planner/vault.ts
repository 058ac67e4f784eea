import { readPsbt } from "../bitcoin/psbt.ts";
import { reading, VaultError } from "./errors.ts";
import { type Funding, foresee } from "./funding.ts";
import type { Draft, Plan } from "./plan.ts";
import type { Terms } from "./terms.ts";
import { type Step, Tree } from "./tree.ts";
import type { Wallets } from "./wallets.ts";

/** A vault with every transaction signed. Burns are no part of it. */
export interface Vault {
  terms: Terms;
  wallets: Wallets;
  funding: Funding;
  tree: Tree;
  /** The tree's steps but for the funding, with their scripts. */
  drafts: Draft[];
}

/** The funding as a step. Refuses one that does not pay this very plan. */
export function fundingStep(plan: Plan, { psbt, vout }: Funding): Step {
  const { txid, spends, fee, outputs } = reading("the funding PSBT", () => foresee(readPsbt(psbt)));
  const paid = outputs[vout];
  if (paid?.sats !== plan.terms.amount || !paid.script.equals(plan.script)) {
    throw new VaultError("The funding does not pay the vault its amount.");
  }
  const coins = [plan.rootAt(`${txid}:${vout}`)];
  return { name: "funding", kind: "funding", txid, spends, wait: 0, fee, coins, anchor: undefined };
}

export function vaultOf(plan: Plan, wallets: Wallets, funding: Funding, drafts: Draft[]): Vault {
  const { terms } = plan;
  const tree = new Tree(terms.network, fundingStep(plan, funding), drafts);
  return { terms, wallets, funding, tree, drafts };
}

/** Where the funding pays the vault, as `txid:vout`. */
export function outpointOf(plan: Plan, funding: Funding): string {
  return `${fundingStep(plan, funding).txid}:${funding.vout}`;
}
