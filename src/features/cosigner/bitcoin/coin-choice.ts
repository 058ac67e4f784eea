// Which of a wallet's coins an order lets Belfry choose from.
import { Refusal } from "../../../core/http/refusal.ts";
import { isChangeChain, typeOf } from "../../../lib/bitcoin/chain-codes.ts";
import type { CoinChoice } from "../orders.ts";
import { usableCoins } from "./validation.ts";
import type { OwnCoin, WalletCoins } from "./wallet-coins.ts";

export function fitsChoice(coin: OwnCoin, choice: CoinChoice = {}): boolean {
  const { minSats = 0, maxSats = coin.sats, minHeight = 0, types } = choice;
  const depth = isChangeChain(coin.chain) ? choice.minChangeConfirmations : choice.minConfirmations;
  return (
    coin.sats >= BigInt(minSats) &&
    coin.sats <= BigInt(maxSats) &&
    coin.confirmations >= (depth ?? 0) &&
    (coin.block?.height ?? minHeight) >= minHeight &&
    (types?.includes(typeOf(coin.chain)) ?? true)
  );
}

/** The free coins that fit. */
export function allowedCoins(coins: OwnCoin[], choice?: CoinChoice): OwnCoin[] {
  const allowed = coins.filter((coin) => coin.free && (!choice || fitsChoice(coin, choice)));
  if (choice?.largest === undefined) return allowed;
  return allowed.sort((a, b) => Number(b.sats - a.sats)).slice(0, choice.largest);
}

/** The coins that an order names. They may be unconfirmed, but each has to be usable. */
export async function namedCoins(walletCoins: WalletCoins, names: string[]): Promise<OwnCoin[]> {
  const coins = await usableCoins(walletCoins, [...new Set(names)], undefined);
  const reserved = coins.find(({ reservedUntil }) => reservedUntil !== undefined);
  if (!reserved) return coins;
  const until = new Date(reserved.reservedUntil as number).toISOString();
  throw new Refusal(409, `The coin ${reserved.name} is reserved until ${until}.`, {
    code: "RESERVED",
  });
}
