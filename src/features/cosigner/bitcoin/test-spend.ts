// A transaction that a signer takes for a real one, and that can never confirm.
import { hash } from "node:crypto";
import { buildUnsigned } from "../../../lib/bitcoin/building.ts";
import { chainOf, type Layout } from "../../../lib/bitcoin/chain-codes.ts";
import { parseWhole } from "../../../lib/bitcoin/transaction.ts";
import { deriveAddress, type Keys } from "../../../lib/bitcoin/two-of-three.ts";
import type { PsbtRequest } from "./psbt.ts";
import { unsignedOf } from "./transaction.ts";

/** The hash of a sentence, so no transaction can be found that has it as its txid. */
const NO_SUCH_TXID = hash("sha256", "Belfry's test signature spends a coin that does not exist");

/** Devices refuse a fee that is a large share of the amount. */
const [SATS, FEE] = [100_000n, 200n];

/**
 * Moves a made-up coin from the wallet's first address to its first change address. It depends on
 * the keys alone, so the command line makes it from the recovery sheet without trusting the tower.
 */
export function testSpendOf(keys: Keys, layout: Layout | undefined): PsbtRequest {
  const from = { chain: chainOf("p2wsh", "receive", layout), position: 0 };
  const to = { chain: chainOf("p2wsh", "change", layout), position: 0 };
  const paying = (path: typeof to, sats: bigint) => [
    { sats, script: deriveAddress(keys, path).script },
  ];
  const parent = buildUnsigned(2, [`${NO_SUCH_TXID}:0`], paying(from, SATS));
  const { txid } = parseWhole(parent);
  const coins = [{ ...from, name: `${txid}:0`, sats: SATS }];
  const unsigned = unsignedOf(coins, paying(to, SATS - FEE));
  return { keys, unsigned, coins, parents: new Map([[txid, parent]]), change: [to] };
}
