// BitGo's SDK, as it is published. It resolves from this folder's own node_modules.
import { existsSync } from "node:fs";
import { createRequire } from "node:module";

const require = createRequire(import.meta.url);

export const HAS_SDK = existsSync(new URL("node_modules/@bitgo/sdk-api", import.meta.url));

/** A client of the tower at `url`, made as BitGo's own manual makes one. */
export function bitgoClient(url, options = {}) {
  const { BitGoAPI } = require("@bitgo/sdk-api");
  const { Btc, Tbtc, Tbtc4, Tbtcsig } = require("@bitgo/sdk-coin-btc");
  const settings = { env: "custom", customRootURI: url, customBitcoinNetwork: "testnet" };
  const client = new BitGoAPI({ ...settings, ...options });
  for (const [name, coin] of Object.entries({ Btc, Tbtc, Tbtc4, Tbtcsig })) {
    client.register(name.toLowerCase(), coin.createInstance);
  }
  return client;
}
