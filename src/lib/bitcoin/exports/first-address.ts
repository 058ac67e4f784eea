import { Address, OutScript } from "@scure/btc-signer";
import { MalformedError } from "../bytes.ts";
import { EXTENDED, isMainnetKey } from "../descriptor-text.ts";
import { scriptAt } from "../descriptors.ts";
import { NETWORK_NAMES, NETWORKS, type NetworkName } from "../networks.ts";

function scriptOn(network: NetworkName, address: string): Buffer | undefined {
  try {
    const decoded = Address(NETWORKS[network].addresses).decode(address);
    return Buffer.from(OutScript.encode(decoded as never));
  } catch {
    return undefined;
  }
}

export const networksOfAddress = (address: string): NetworkName[] =>
  NETWORK_NAMES.filter((network) => scriptOn(network, address));

/** The networks that the keys and addresses in a descriptor allow. */
export function networksOf(descriptor: string): NetworkName[] {
  const address = /^addr\((.*)\)$/.exec(descriptor)?.[1];
  const keys = descriptor.match(EXTENDED) ?? [];
  const networks =
    address === undefined
      ? NETWORK_NAMES.filter((name) =>
          keys.every((key) => isMainnetKey(key) === (name === "bitcoin")),
        )
      : networksOfAddress(address);
  if (networks.length > 0) return networks;
  throw new MalformedError(
    address === undefined
      ? "it has keys both for mainnet and for a test network"
      : "one of its addresses is mistyped",
  );
}

export function scriptOfAny(descriptor: string, index = 0): Buffer {
  return scriptAt(descriptor, networksOf(descriptor)[0] as NetworkName, index);
}

/** On whichever network it is for. */
export function scriptOfAddress(address: string): Buffer | undefined {
  const [network] = networksOfAddress(address);
  return network && scriptOn(network, address);
}

export function isFirstAddress(address: string, descriptor: string): boolean {
  return scriptOfAddress(address)?.equals(scriptOfAny(descriptor)) ?? false;
}
