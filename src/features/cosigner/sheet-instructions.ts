// What a recovery sheet tells its reader, who may have neither the tower nor the manual. The sheet
// is JSON, which would escape a double quote, so no command here has one.
import { isNetworkName, type NetworkName } from "../../lib/bitcoin/networks.ts";

/** Bitcoin Core's defaults. */
const RPC_PORTS: Record<NetworkName, number> = {
  bitcoin: 8332,
  testnet: 18_332,
  testnet4: 48_332,
  signet: 38_332,
  tape: 18_443,
  regtest: 18_443,
};

const KEEP =
  "Keep this sheet with each of your keys, away from the tower. It holds no secret, but shows all the wallet's coins.";
const NEEDED =
  "Without it, your two keys cannot spend: every address needs Belfry's public key too.";

function commandFor(network: string): string {
  const source = isNetworkName(network)
    ? `node:http://127.0.0.1:${RPC_PORTS[network]}?cookie=<the path of the .cookie file>`
    : "evm:<the URL of a node>";
  return `belfry wallet recover --sheet <this file> --user-key <file> --backup-key <file> --to <address> --source '${network}=${source}'`;
}

function bitcoinRecovery(network: string): string[] {
  return [
    `To move the coins of every address without the tower: ${commandFor(network)}`,
    `With no node of your own, give --source '${network}=electrum:ssl://<host>:<port>' or --source '${network}=esplora:<the URL of its API>'. The command says if it leaves any coin that it found.`,
  ];
}

export const INSTRUCTIONS = {
  standard: (network: string): string[] => [
    KEEP,
    NEEDED,
    "Every address is a native segwit (p2wsh) 2-of-3 of the three keys, sorted, at 0/<index> for receiving and 1/<index> for change. The two descriptors cover them all.",
    ...bitcoinRecovery(network),
    "To open the wallet in other software: belfry wallet export --sheet <this file> --format <descriptor, bsms, coldcard, core or electrum>",
    "With Bitcoin Core alone: make a wallet without private keys, and give both descriptors to importdescriptors, active and with timestamp 0, the second as internal. Its sendall then gives a PSBT. Sign that with each of your keys, on its device or by walletprocesspsbt in the Core wallet that holds it, and broadcast it.",
    "To put a key file's master xprv into a blank Core wallet, import wpkh(<xprv>/<the path in that key's origin on this sheet>/<0;1>/*), with the checksum that getdescriptorinfo gives.",
    "With Electrum alone, for keys that were made in it: make a 2-of-3 multi-signature wallet from your two private keys (getmasterprivate gives them) and Belfry's xpub, each in its p2wsh form (Zprv and Zpub, which convert_xkey gives). Raise its gap limit to 120, and send the maximum.",
  ],
  bitgo: (network: string): string[] => [
    KEEP,
    NEEDED,
    "Addresses are 2-of-3 of user, backup and belfry, in that order, each at 0/0/<chain>/<index>. The chains are BitGo's: 0 and 1 p2sh, 10 and 11 p2shP2wsh, 20 and 21 p2wsh, 30 and 31 p2tr.",
    ...bitcoinRecovery(network),
    "The descriptors do NOT cover p2tr addresses, and no descriptor can. A wallet that imports them shows no p2tr coin, change included, and leaves those behind. Only the command above and BitGo's libraries find them.",
    "Bitcoin Core can use the descriptors for the other types. Electrum and most hardware wallets cannot sign at these paths.",
  ],
  safe: (network: string): string[] => [
    KEEP,
    "The wallet is an ordinary Safe, so any tool for Safes can also spend with your two keys.",
    `To move its ETH and ERC-20 tokens without the tower: ${commandFor(network)}`,
    "The user's address pays the gas, so send it a little ETH first, or give --gas-key <file>.",
    "The command finds tokens in the node's logs, and says which blocks the node would not search. Add --token <its address> for any token that it misses. It does not move NFTs or anything that the Safe has put into another contract: use an app for Safes for those.",
  ],
};
