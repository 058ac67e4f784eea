import { smaller } from "../amounts.ts";
import { readPsbt } from "../bitcoin/psbt.ts";
import { counted } from "../text.ts";
import { reading, VaultError } from "./errors.ts";
import { type Funding, predictSigned } from "./funding.ts";
import type { Draft, Plan } from "./plan.ts";
import type { Terms } from "./terms.ts";
import { type Step, Tree } from "./tree.ts";
import { shareASeed, type Wallets } from "./wallets.ts";

/** A vault with every transaction signed. Burns are no part of it. */
export interface Vault {
  terms: Terms;
  wallets: Wallets;
  funding: Funding;
  tree: Tree;
  /** Every step except the funding, with its scripts. */
  drafts: Draft[];
}

/** The funding as a step. Refuses one that does not pay this plan's script and amount. */
export function fundingStep(plan: Plan, { psbt, vout }: Funding): Step {
  const { txid, spends, fee, outputs } = reading("the funding PSBT", () =>
    predictSigned(readPsbt(psbt)),
  );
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

/** A transaction cannot be relied on to confirm in fewer blocks than this. */
const MIN_SAFE_BLOCKS = 6;

/** Wallets look this many unused addresses ahead. */
const GAP_LIMIT = 20;

/** Fees and anchors that take this percentage of a shard earn a warning. */
const HIGH_COST_PERCENT = 5n;

/** Warnings about choices that are valid, but probably not what the owner wants. */
export function cautionsOf(vault: Pick<Vault, "terms" | "wallets" | "drafts">): string[] {
  const { terms, wallets, drafts } = vault;
  const { network, amount, shards, delay, step, covenant } = terms;
  const share = amount / BigInt(shards);
  const smallestShard = drafts
    .filter(({ kind }) => kind === "cold")
    .reduce((sats, { coins }) => smaller(sats, coins[0]?.sats ?? sats), share);
  const cost = (100n * (share - smallestShard)) / share;
  const coldIndex = Number(/\/(\d+)[,)]/.exec(wallets.cold)?.[1] ?? 0);
  const gap = shards > 1 ? Math.min(delay, step) : delay;
  return [
    network === "bitcoin" && "This code is unaudited, and these are real coins.",
    covenant === "ctv" &&
      "Unless your regtest node enforces BIP 119, anyone who mines can take these coins, and the node will not relay their transactions.",
    gap < MIN_SAFE_BLOCKS &&
      `A push to cold would have only ${counted(gap, "block")} to confirm before a shard ripens.`,
    cost >= HIGH_COST_PERCENT &&
      `On its dearest way to cold, a shard loses ${cost}% to fees and anchors.`,
    coldIndex >= GAP_LIMIT &&
      `The cold wallet may not look as far as its address ${coldIndex}, and so may not show the coins.`,
    shareASeed(wallets, network) &&
      "The hot key and a cold key come from the same seed, so whoever steals that has both.",
  ].filter((caution) => typeof caution === "string");
}
