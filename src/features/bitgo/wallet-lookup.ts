import type { FastifyRequest } from "fastify";
import { OwnApi } from "../../core/http/own-api.ts";
import type { GuardedView } from "../cosigner/index.ts";
import type { Coin } from "./coins.ts";
import { notFound } from "./errors.ts";
import { idOf, numberOf } from "./ids.ts";
import type { BitgoParts } from "./parts.ts";

/** A guarded wallet that the caller may see, and the way to the tower's routes as that caller. */
export interface Wallet {
  /** As BitGo's clients know it. */
  id: string;
  coin: Coin;
  guarded: GuardedView;
  own: OwnApi;
}

interface WalletName {
  coin?: string;
  walletId: string;
}

export type WalletRequest = FastifyRequest & { params: WalletName };

/** The wallet has to be of the coin, if one is named. */
export async function walletNamed(
  { coins }: Pick<BitgoParts, "coins">,
  request: FastifyRequest,
  { coin: name, walletId: id }: WalletName,
): Promise<Wallet> {
  const [asked, own] = [name === undefined ? undefined : coins.named(name), new OwnApi(request)];
  const guarded = await own.get<GuardedView>(`guarded-wallets/${numberOf("wallet", id)}`);
  const coin = coins.on(guarded.network);
  if (!coin || (asked && asked !== coin)) throw notFound("wallet");
  return { id, coin, guarded, own };
}

/** The wallet in a request's path. */
export const walletOf = (
  parts: Pick<BitgoParts, "coins">,
  request: WalletRequest,
): Promise<Wallet> => walletNamed(parts, request, request.params);

/** The workspace's wallets that BitGo's API can name, the newest first. */
export async function walletsOf(
  { coins }: Pick<BitgoParts, "coins">,
  request: FastifyRequest,
  { balances = true } = {},
): Promise<Wallet[]> {
  const own = new OwnApi(request);
  const all = await own.list<GuardedView>("guarded-wallets", "wallets", { balances });
  return all.flatMap((guarded) => {
    const coin = coins.on(guarded.network);
    return coin ? [{ id: idOf("wallet", guarded.id), coin, guarded, own }] : [];
  });
}
