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

/** Also accepts future witness versions, which can be watched but should not be paid. */
export async function anyScriptOf(
  address: string,
  network: NetworkName,
): Promise<Buffer | undefined> {
  const known = await scriptOf(address, network);
  if (known) return known;
  const { bech32m } = await import("@scure/base");
  const decoded = bech32m.decodeUnsafe(address);
  if (!decoded || decoded.prefix !== NETWORKS[network].addresses.bech32) return undefined;
  const [version = 0, ...words] = decoded.words;
  const program = bech32m.fromWordsUnsafe(words);
  if (!program || version < 1 || version > 16) return undefined;
  if (program.length < 2 || program.length > 40) return undefined;
  return Buffer.concat([Buffer.of(0x50 + version, program.length), program]);
}
