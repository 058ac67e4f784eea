import { bech32m } from "@scure/base";
import { Refusal } from "../../core/http/refusal.ts";
import { addressOf, anyScriptOf } from "../../lib/bitcoin/addresses.ts";
import { NETWORKS, type NetworkName } from "../../lib/bitcoin/networks.ts";
import { COIN_NAMES, COIN_NETWORKS, type CoinName } from "./coin-names.ts";
import { invalid, notServed } from "./errors.ts";
import type { BitgoOptions } from "./parts.ts";

/** Writes an address of one network as the other would. Undefined if it is no address of the first. */
async function reencode(
  address: string,
  from: NetworkName,
  to: NetworkName,
): Promise<string | undefined> {
  const script = await anyScriptOf(address, from);
  if (!script) return undefined;
  const known = await addressOf(script, to);
  // A witness version that is not in use yet.
  const words = known ? undefined : bech32m.decodeUnsafe(address)?.words;
  return words ? bech32m.encode(NETWORKS[to].addresses.bech32, words) : known;
}

/** One of BitGo's coins, and the network of this tower that it stands for. */
export class Coin {
  readonly name: CoinName;
  readonly network: NetworkName;

  constructor(name: CoinName, network: NetworkName) {
    this.name = name;
    this.network = network;
  }

  /** An address of the tower's network, as the coin's clients write it. Other text is left as it is. */
  async toClient(address: string): Promise<string> {
    return (await reencode(address, this.network, COIN_NETWORKS[this.name])) ?? address;
  }

  /** Undefined for anything but an address of this coin. */
  tryFromClient(address: string): Promise<string | undefined> {
    return reencode(address, COIN_NETWORKS[this.name], this.network);
  }

  async fromClient(address: string, field = "address"): Promise<string> {
    const own = await this.tryFromClient(address);
    if (own) return own;
    throw invalid(`${field}: it is not an address of ${this.name}`, "InvalidAddress");
  }
}

/** The coins whose network this tower follows. A network has one coin at most. */
export class Coins {
  readonly all: Coin[];

  constructor({ coins = {} }: BitgoOptions, followed: NetworkName[]) {
    const taken = Object.values(coins);
    this.all = COIN_NAMES.flatMap((name) => {
      const network = coins[name] ?? COIN_NETWORKS[name];
      const isDisplaced = !coins[name] && taken.includes(network);
      return followed.includes(network) && !isDisplaced ? [new Coin(name, network)] : [];
    });
  }

  named(name: string): Coin {
    const coin = this.all.find((one) => one.name === name);
    if (coin) return coin;
    if (!Object.hasOwn(COIN_NETWORKS, name)) {
      throw notServed(`Of BitGo's coins, Belfry serves only ${COIN_NAMES.join(", ")}.`);
    }
    const message = `This tower follows no network for ${name}. Give it a --source, or map the coin with --bitgo-coin ${name}=<network>.`;
    throw new Refusal(400, message, { code: "UnsupportedCoin" });
  }

  /** Undefined for a network that BitGo's API cannot name, such as an EVM chain. */
  on(network: string): Coin | undefined {
    return this.all.find((one) => one.network === network);
  }
}
