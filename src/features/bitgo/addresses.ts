import { type AddressType, chainOf, isChangeChain } from "../../lib/bitcoin/chain-codes.ts";
import { hexIdOfText } from "../../lib/long-ids.ts";
import type { AddressView, DetailedAddressView } from "../cosigner/index.ts";
import type { Wallet } from "./wallet-lookup.ts";

type AnyAddress = AddressView | DetailedAddressView;

/** BitGo's code for an address. One of the standard layout gets that of its type. */
export const chainCodeOf = ({ type, chain }: Pick<AddressView, "type" | "chain">): number =>
  chainOf(type as AddressType, isChangeChain(chain ?? 0) ? "change" : "receive");

export const addressIdOf = ({ address }: AnyAddress): string =>
  hexIdOfText("bitgo address", address);

function balanceOf(address: DetailedAddressView): object {
  const { balanceSats, confirmedSats, freeSats, receivedSats } = address;
  return {
    balance: Number(balanceSats),
    balanceString: balanceSats,
    confirmedBalanceString: confirmedSats,
    spendableBalanceString: freeSats,
    totalReceived: Number(receivedSats),
    totalSent: Number(receivedSats) - Number(balanceSats),
  };
}

export async function viewAddress({ id, coin, guarded }: Wallet, own: AnyAddress): Promise<object> {
  return {
    id: addressIdOf(own),
    address: await coin.toClient(own.address),
    chain: chainCodeOf(own),
    index: own.index,
    coin: coin.name,
    wallet: id,
    label: own.label ?? undefined,
    addressType: own.type,
    // The SDK derives an address for itself when this is present, and knows only BitGo's layout.
    coinSpecific: guarded.layout === "bitgo" ? {} : undefined,
    balance: "balanceSats" in own ? balanceOf(own) : undefined,
  };
}

export const addressesPath = ({ guarded }: Wallet): string =>
  `guarded-wallets/${guarded.id}/addresses`;

/** The receiving address that was handed out last. */
export async function lastAddressOf(wallet: Wallet): Promise<object | undefined> {
  const { addresses } = await wallet.own.get<{ addresses: AddressView[] }>(addressesPath(wallet));
  const last = addresses.find(({ chain }) => !isChangeChain(chain ?? 0));
  return last && viewAddress(wallet, last);
}
