import type { OwnApi } from "../../core/http/own-api.ts";
import { isNetworkName } from "../../lib/bitcoin/networks.ts";
import { wellKnownTokens } from "../../lib/evm/well-known.ts";
import type { Asset, RuleView } from "../cosigner/index.ts";
import { notServed } from "./errors.ts";
import { idOfText, withId } from "./ids.ts";
import type { PertParts } from "./parts.ts";

export interface Currency {
  id: string;
  /** As Belfry's own routes name it. */
  asset: string;
  network: string;
  symbol: string;
  decimals: number;
  /** Null for a network's own coin. */
  token: string | null;
}

type ListedAsset = Asset & { network: string; tokenAddress: string | null };

export function currencyOf({ id, symbol, decimals }: Asset): Currency {
  const [network = id, token = null] = id.split(":");
  // Without decimals, an amount can be shown only in base units.
  const shown = { symbol: symbol ?? "", decimals: decimals ?? 0 };
  return { id: idOfText("currency", id), asset: id, network, token, ...shown };
}

/**
 * Each network's coin, the well-known tokens, and those that a rule names. A token that was merely
 * paid to a Safe is left out: anyone can make a "USDC", and a program would credit its deposits.
 */
export async function currenciesOf({ evmClients }: PertParts, own: OwnApi): Promise<Currency[]> {
  const { assets } = await own.get<{ assets: ListedAsset[] }>("assets");
  const tokens = assets.filter(({ tokenAddress }) => tokenAddress);
  const rules = tokens.length > 0 ? (await own.get<{ rules: RuleView[] }>("rules")).rules : [];
  const vetted = new Set(rules.map(({ asset }) => asset));
  for (const client of evmClients) {
    // While a chain is down, only the rules' tokens are listed, and it must not be asked.
    if (tokens.every(({ id, network }) => network !== client.name || vetted.has(id))) continue;
    for (const token of await wellKnownTokens(await client.chainId()))
      vetted.add(`${client.name}:${token}`);
  }
  return assets.filter(({ id, tokenAddress }) => !tokenAddress || vetted.has(id)).map(currencyOf);
}

export function requireCurrency(currencies: Currency[], id: string): Currency {
  const currency = withId(currencies, id);
  if (currency) return currency;
  throw notServed(
    "currency_id: it is not in GET /api/v1/currencies. Belfry serves Bitcoin, the EVM chains that it follows, their well-known tokens, and those that a rule names",
  );
}

export const isBitcoin = ({ network }: Currency): boolean => isNetworkName(network);

export function viewCurrency({ id, asset, network, symbol, decimals }: Currency): object {
  return { id, symbol, decimals, descriptor: asset, blockchain_name: network };
}
