import { smaller } from "../amounts.ts";
import { counted } from "../text.ts";
import type { Vault } from "./vault.ts";
import { shareASeed } from "./wallets.ts";

/** Fewer blocks than this are too few to be sure of confirming in. */
const SHORTEST_RACE = 6;

/** Wallets look this many unused addresses ahead. */
const GAP_LIMIT = 20;

/** In percent of a shard. */
const DEAR = 5n;

/** What is allowed of a vault, but probably not what its owner wants. */
export function cautionsOf({
  terms,
  wallets,
  drafts,
}: Pick<Vault, "terms" | "wallets" | "drafts">): string[] {
  const { network, amount, shards, delay, step, covenant } = terms;
  const share = amount / BigInt(shards);
  const least = drafts
    .filter(({ kind }) => kind === "cold")
    .reduce((sats, { coins }) => smaller(sats, coins[0]?.sats ?? sats), share);
  const cost = (100n * (share - least)) / share;
  const coldIndex = Number(/\/(\d+)[,)]/.exec(wallets.cold)?.[1] ?? 0);
  const gap = shards > 1 ? Math.min(delay, step) : delay;
  return [
    network === "bitcoin" && "This code is unaudited, and these are real coins.",
    covenant === "ctv" &&
      "Unless your regtest node enforces BIP 119, anyone who mines can take these coins, and the node will not relay their transactions.",
    gap < SHORTEST_RACE &&
      `A push to cold would have only ${counted(gap, "block")} to confirm before a shard ripens.`,
    cost >= DEAR && `On its dearest way to cold, a shard loses ${cost}% to fees and anchors.`,
    coldIndex >= GAP_LIMIT &&
      `The cold wallet may not look as far as its address ${coldIndex}, and so may not show the coins.`,
    shareASeed(wallets, network) &&
      "The hot key and a cold key come from the same seed, so whoever steals that has both.",
  ].filter((caution) => typeof caution === "string");
}
