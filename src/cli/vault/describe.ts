import { addressOf } from "../../lib/bitcoin/addresses.ts";
import { totalOf } from "../../lib/bitcoin/fees.ts";
import { MINUTE } from "../../lib/clock.ts";
import type { Coin, Step, Terms, Vault } from "../../lib/planner/index.ts";
import { counted, roughly } from "../../lib/text.ts";
import { table } from "./terminal.ts";

export const sats = (amount: bigint): string => counted(amount, "sat");

export const blocks = (count: number): string =>
  `${counted(count, "block")} (about ${roughly(count * 10 * MINUTE)})`;

export async function coldAddressOf({ coldScript, network }: Terms): Promise<string> {
  return (await addressOf(Buffer.from(coldScript, "hex"), network)) ?? coldScript;
}

function describeCovenant({ covenant, ephemeralKeys }: Terms): string {
  if (covenant === "ctv") return "OP_CHECKTEMPLATEVERIFY";
  return `${counted(ephemeralKeys.length, "ephemeral key")}: ${ephemeralKeys.join(" and ")}`;
}

/** The terms that a person should check before funding or signing a vault. */
export async function describeTerms({
  terms,
  wallets,
}: Pick<Vault, "terms" | "wallets">): Promise<string> {
  const { network, amount, shards, delay, step, feeRate, anchor } = terms;
  const later = shards > 1 ? `, and ${counted(step, "block")} more for each after it` : "";
  const facts = [
    ["Delays", `${blocks(delay)} for the first shard${later}`],
    ["Fees", `${feeRate} sat/vB, with ${anchor.toUpperCase()} anchors`],
    ["Held by", describeCovenant(terms)],
    ["Hot key", wallets.hot],
    ["Cold wallet", wallets.cold],
    ["Cold address", await coldAddressOf(terms)],
  ];
  return `A vault of ${sats(amount)} in ${counted(shards, "shard")}, on ${network}\n${table(facts)}`;
}

/** What a step does, as a phrase. */
export function effectOf({ kind, coins }: Step): string {
  const [first, last] = [coins[0], coins.at(-1)] as [Coin, Coin];
  const amount = sats(totalOf(coins));
  switch (kind) {
    case "funding":
      return `puts ${amount} into the vault`;
    case "cold":
    case "sweep":
      return `sends ${amount} to cold`;
    case "burn":
      return `destroys ${amount}, for good`;
    case "split":
      return `splits ${amount} into ${counted(coins.length, "shard")}, ripe after ${first.delay} to ${counted(last.delay, "block")}`;
    case "release":
      return `releases ${sats(first.sats)}, ripe after ${counted(first.delay, "block")}${last === first ? "" : `, and re-vaults ${sats(last.sats)}`}`;
  }
}
