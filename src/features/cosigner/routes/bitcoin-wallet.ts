import type { FastifyRequest } from "fastify";
import { callerOf } from "../../../core/accounts/index.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import { BitcoinSigner } from "../bitcoin/signer.ts";
import { WalletCoins } from "../bitcoin/wallet-coins.ts";
import { type GuardedWallet, ownWallet } from "../guarded-wallets.ts";
import { type CosignerParts, signerOf } from "../parts.ts";

export function bitcoinSignerOf(parts: CosignerParts, network: string): BitcoinSigner {
  const signer = signerOf(parts, network);
  if (signer instanceof BitcoinSigner) return signer;
  throw new Refusal(409, `This is only for Bitcoin, and ${network} is an EVM chain.`);
}

/** The wallet in the path of a route that Safes do not have. */
export async function bitcoinWalletOf(
  parts: CosignerParts,
  request: FastifyRequest & { params: { id: number } },
): Promise<{ wallet: GuardedWallet; signer: BitcoinSigner; walletCoins: WalletCoins }> {
  const reader = { db: parts.store.db, secret: parts.secret };
  const wallet = await ownWallet(reader, callerOf(request), request.params.id);
  const signer = bitcoinSignerOf(parts, wallet.network);
  return { wallet, signer, walletCoins: new WalletCoins(parts, wallet) };
}
