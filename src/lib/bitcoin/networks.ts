export const NETWORK_NAMES = [
  "bitcoin",
  "testnet",
  "testnet4",
  "signet",
  "tape",
  "regtest",
] as const;

export type NetworkName = (typeof NETWORK_NAMES)[number];

export interface Network {
  name: NetworkName;
  /** The first four bytes of each P2P message, in hex. */
  magic: string;
  /** Absent on regtest and tape, where any chain is accepted. */
  consensus?: {
    genesis: string;
    /** The easiest proof of work allowed, in compact form. */
    easiestBits: number;
    /** Whether difficulty only ever changes at a retarget. The testnets let it drop. */
    steadyDifficulty: boolean;
  };
  addresses: { bech32: string; pubKeyHash: number; scriptHash: number; wif: number };
}

const TEST_ADDRESSES = { bech32: "tb", pubKeyHash: 0x6f, scriptHash: 0xc4, wif: 0xef };
const REGTEST = { magic: "fabfb5da", addresses: { ...TEST_ADDRESSES, bech32: "bcrt" } };

export const REGTEST_GENESIS = "0f9188f13cb7b2c71f2a335e3a4fc328bf5beb436012afca590b1a11466e2206";

export const NETWORKS: Record<NetworkName, Network> = {
  bitcoin: {
    name: "bitcoin",
    magic: "f9beb4d9",
    consensus: {
      genesis: "000000000019d6689c085ae165831e934ff763ae46a2a6c172b3f1b60a8ce26f",
      easiestBits: 0x1d00ffff,
      steadyDifficulty: true,
    },
    addresses: { bech32: "bc", pubKeyHash: 0x00, scriptHash: 0x05, wif: 0x80 },
  },
  testnet: {
    name: "testnet",
    magic: "0b110907",
    consensus: {
      genesis: "000000000933ea01ad0ee984209779baaec3ced90fa3f408719526f8d77f4943",
      easiestBits: 0x1d00ffff,
      steadyDifficulty: false,
    },
    addresses: TEST_ADDRESSES,
  },
  testnet4: {
    name: "testnet4",
    magic: "1c163f28",
    consensus: {
      genesis: "00000000da84f2bafbbc53dee25a72ae507ff4914b867c565be350b0da8bf043",
      easiestBits: 0x1d00ffff,
      steadyDifficulty: false,
    },
    addresses: TEST_ADDRESSES,
  },
  signet: {
    name: "signet",
    magic: "0a03cf40",
    consensus: {
      genesis: "00000008819873e925422c1ff0f99f7cc9bbb232af63a077a480a3633bee1ef6",
      easiestBits: 0x1e0377ae,
      steadyDifficulty: true,
    },
    addresses: TEST_ADDRESSES,
  },
  // Rewind's own practice network runs on regtest's rules.
  tape: { name: "tape", ...REGTEST },
  regtest: { name: "regtest", ...REGTEST },
};

export function isNetworkName(text: string): text is NetworkName {
  return Object.hasOwn(NETWORKS, text);
}

/** Whether it is a Bitcoin network whose coins have no value. */
export function isTestNetwork(name: string): boolean {
  return isNetworkName(name) && name !== "bitcoin";
}

/** If `genesis` does not belong to `expected`, the name of the network that it does belong to. */
export function wrongNetwork(expected: Network, genesis: string): string | undefined {
  if (expected.consensus?.genesis === genesis) return undefined;
  const known = Object.values(NETWORKS).find((other) => other.consensus?.genesis === genesis);
  if (known || !expected.consensus) return known?.name;
  return genesis === REGTEST_GENESIS ? "regtest" : "an unknown network";
}
