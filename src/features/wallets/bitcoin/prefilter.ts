// A block has thousands of transactions, and few concern a wallet. These filters find candidates by
// fingerprint alone, so that only those are parsed and checked.

import { ofOutpoint } from "../../../core/chain/index/key-index.ts";
import type { SeenTx } from "../../../core/chain/sources/source.ts";
import { hashToWire } from "../../../lib/bitcoin/bytes.ts";
import { present, type Reader } from "../fingerprints.ts";

async function matching<T>(
  items: T[],
  printsOf: (item: T) => number[],
  find: (all: number[]) => Promise<Set<number>>,
): Promise<T[]> {
  const prints = items.map(printsOf);
  const all: number[] = [];
  for (const some of prints) for (const print of some) all.push(print);
  const found = await find(all);
  return found.size === 0
    ? []
    : items.filter((_, n) => prints[n]?.some((print) => found.has(print)));
}

/** Those that may pay a wallet. */
export function mayPay<T>(
  reader: Reader,
  items: T[],
  scriptPrintsOf: (item: T) => number[],
): Promise<T[]> {
  return matching(items, scriptPrintsOf, (all) => present(reader, ["wallet_scripts"], all));
}

/** Those, and the ones that may spend a wallet's coin or replace its payment, in their order. */
export async function mayTouch<T extends SeenTx>(
  reader: Reader,
  items: T[],
  paying: T[],
): Promise<T[]> {
  const spending = await matching(
    items,
    ({ spends = [] }) => spends.map(ofOutpoint),
    (all) => present(reader, ["wallet_coins", "wallet_inputs"], all),
  );
  const suspects = new Set([...paying, ...spending]);
  if (suspects.size === 0) return [];
  // A coin may be spent in the very block that makes it.
  const parents = new Set(paying.map(({ txid }) => hashToWire(txid).readInt32BE()));
  return items.filter(
    (item) => suspects.has(item) || item.spends?.some((point) => parents.has(point.readInt32BE())),
  );
}
