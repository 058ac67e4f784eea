import type { Feature } from "../../core/feature.ts";
import type { Server } from "../../core/http/server.ts";
import { addTranslation } from "../../core/http/translation.ts";
import type { Log } from "../../core/log.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { addClientRoutes } from "./client-routes.ts";
import { Coins } from "./coins.ts";
import { errorBody } from "./errors.ts";
import type { BitgoParts } from "./parts.ts";

const ROUTES: ((api: Server, parts: BitgoParts) => void)[] = [
  // One on each line.
  addClientRoutes,
];

export function openBitgo(
  given: Omit<BitgoParts, "coins"> & { networks: NetworkName[]; log: Log },
): Feature {
  const parts = { ...given, coins: new Coins(given.bitgo, given.networks) };
  const { btc = "bitcoin" } = given.bitgo.coins ?? {};
  if (btc !== "bitcoin") {
    given.log.warn(
      `BitGo's btc stands for ${btc} here. Its addresses look like mainnet's, but real coins sent to them are not watched.`,
    );
  }
  return {
    name: "BitGo's API",
    routes: (api) =>
      addTranslation(api, { service: "BitGo", errorBody }, (translated) => {
        for (const add of ROUTES) add(translated, parts);
      }),
  };
}
