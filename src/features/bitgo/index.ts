// Only types and the coins' names are imported outright: a tower without --cosigner loads none of the rest.
import type { Feature } from "../../core/feature.ts";
import type { openBitgo } from "./bitgo.ts";
import type { BitgoOptions } from "./parts.ts";

export { COIN_NAMES, type CoinName } from "./coin-names.ts";
export type { BitgoOptions } from "./parts.ts";

type Parts = Omit<Parameters<typeof openBitgo>[0], "bitgo"> & {
  cosigner?: object | undefined;
  bitgo?: BitgoOptions | undefined;
};

/** Serves BitGo's API, by translating each call onto the co-signer's own routes. */
export async function bitgo(parts: Parts): Promise<Feature | undefined> {
  if (!parts.cosigner) return undefined;
  return (await import("./bitgo.ts")).openBitgo({ ...parts, bitgo: parts.bitgo ?? {} });
}
