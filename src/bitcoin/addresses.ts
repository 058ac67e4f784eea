import { NETWORKS, type NetworkName } from "./networks.ts";

const library = () => import("@scure/btc-signer");

/** Undefined for a script that has no address, such as OP_RETURN. */
export async function addressOf(
  script: Uint8Array,
  network: NetworkName,
): Promise<string | undefined> {
  const { Address, OutScript } = await library();
  try {
    return Address(NETWORKS[network].addresses).encode(OutScript.decode(script) as never);
  } catch {
    return undefined;
  }
}

/** Undefined for anything but an address of this network. */
export async function scriptOf(address: string, network: NetworkName): Promise<Buffer | undefined> {
  const { Address, OutScript } = await library();
  try {
    return Buffer.from(
      OutScript.encode(Address(NETWORKS[network].addresses).decode(address) as never),
    );
  } catch {
    return undefined;
  }
}
