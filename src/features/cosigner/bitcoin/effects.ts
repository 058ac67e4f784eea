import { addressOf } from "../../../lib/bitcoin/addresses.ts";
import { totalOf } from "../../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import type { Output } from "../../../lib/bitcoin/transaction.ts";
import type { Asset, Effects } from "../effects.ts";
import { sizeOf } from "./funding.ts";
import type { Coin } from "./transaction.ts";

export const bitcoinAsset = (network: string): Asset => ({
  id: network,
  symbol: "BTC",
  decimals: 8,
});

/** `isOwn[n]` is true if output `n` is the wallet's change. */
export async function bitcoinEffects(
  network: string,
  coins: Coin[],
  outputs: Output[],
  isOwn: boolean[],
): Promise<Effects> {
  const asset = bitcoinAsset(network);
  const payments = outputs
    .filter((_, n) => !isOwn[n])
    .map(async ({ script, sats }) => {
      const payee = script.toString("hex");
      const to =
        (await addressOf(script, network as NetworkName)) ?? `the script ${payee.slice(0, 200)}`;
      return { asset, amount: String(sats), to, payee };
    });
  const vsize = sizeOf(
    coins,
    outputs.map(({ script }) => script.length),
  );
  const fee = { asset, amount: String(totalOf(coins) - totalOf(outputs)), vsize };
  return { payments: await Promise.all(payments), fee, oddities: [] };
}
