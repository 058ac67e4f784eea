// How to join each network as a peer. The facts are from Bitcoin Core's `kernel/chainparams.cpp`.
import type { Hash } from "./bytes.ts";
import type { NetworkName } from "./networks.ts";

export interface PeerNetwork {
  port: number;
  seeds: string[];
  /** The block that Core takes as valid. A chain that holds it has Core's minimum chain work. */
  checkpoint: { height: number; hash: Hash };
}

/** Regtest and tape have neither seeds nor a checkpoint. */
export const PEER_NETWORKS: Partial<Record<NetworkName, PeerNetwork>> = {
  bitcoin: {
    port: 8333,
    seeds: [
      "dnsseed.bluematt.me",
      "seed.bitcoin.jonasschnelli.ch",
      "seed.btc.petertodd.net",
      "seed.bitcoin.sprovoost.nl",
      "dnsseed.emzy.de",
      "seed.bitcoin.wiz.biz",
      "seed.mainnet.achownodes.xyz",
    ],
    checkpoint: {
      height: 938_343,
      hash: "00000000000000000000ccebd6d74d9194d8dcdc1d177c478e094bfad51ba5ac",
    },
  },
  testnet: {
    port: 18_333,
    seeds: [
      "testnet-seed.bitcoin.jonasschnelli.ch",
      "seed.tbtc.petertodd.net",
      "seed.testnet.bitcoin.sprovoost.nl",
      "testnet-seed.bluematt.me",
      "seed.testnet.achownodes.xyz",
    ],
    checkpoint: {
      height: 4_842_348,
      hash: "000000007a61e4230b28ac5cb6b5e5a0130de37ac1faf2f8987d2fa6505b67f4",
    },
  },
  testnet4: {
    port: 48_333,
    seeds: ["seed.testnet4.bitcoin.sprovoost.nl", "seed.testnet4.wiz.biz"],
    checkpoint: {
      height: 123_613,
      hash: "0000000002368b1e4ee27e2e85676ae6f9f9e69579b29093e9a82c170bf7cf8a",
    },
  },
  signet: {
    port: 38_333,
    seeds: ["seed.signet.bitcoin.sprovoost.nl", "seed.signet.achownodes.xyz"],
    checkpoint: {
      height: 293_175,
      hash: "00000008414aab61092ef93f1aacc54cf9e9f16af29ddad493b908a01ff5c329",
    },
  },
};
