import { type BitgoOptions, COIN_NAMES, type CoinName } from "../features/bitgo/index.ts";
import { isNetworkName, NETWORK_NAMES, type NetworkName } from "../lib/bitcoin/networks.ts";
import { SetupError } from "../lib/errors.ts";
import type { Settings } from "./settings.ts";

function parseMapping(text: string): [CoinName, NetworkName] {
  const [given, network = "", ...rest] = text.split("=");
  const coin = COIN_NAMES.find((name) => name === given);
  if (!coin || rest.length > 0) {
    throw new SetupError(`it must be <coin>=<network>, and the coins are ${COIN_NAMES.join(", ")}`);
  }
  if (!isNetworkName(network)) throw new SetupError(`the networks are ${NETWORK_NAMES.join(", ")}`);
  if (network === "bitcoin" && coin !== "btc") {
    throw new SetupError(`a program that was written for ${coin} must not spend real coins`);
  }
  return [coin, network];
}

export function readBitgo(settings: Settings): BitgoOptions {
  const mappings = settings.list("bitgo-coin", (text) => text.split(",").map(parseMapping)).flat();
  const keepUserKeys = settings.isOn("bitgo-keep-user-keys");
  const flag = mappings.length > 0 ? "bitgo-coin" : keepUserKeys && "bitgo-keep-user-keys";
  if (flag && !settings.isOn("cosigner")) {
    throw new SetupError(`--${flag} does nothing without --cosigner.`);
  }
  const repeated = mappings.flat().find((name, place, all) => all.indexOf(name) !== place);
  if (repeated) throw new SetupError(`Bad --bitgo-coin: ${repeated} is named twice.`);
  return { coins: Object.fromEntries(mappings), keepUserKeys };
}
