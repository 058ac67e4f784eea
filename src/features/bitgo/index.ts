// A tower without --cosigner loads only the coins' names. If it stores a user's key, it also loads
// the protection check that warns of that.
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
  if (parts.cosigner)
    return (await import("./bitgo.ts")).openBitgo({ ...parts, bitgo: parts.bitgo ?? {} });
  // A stored key is as dangerous while its API is off.
  const keys = parts.store.db.selectFrom("bitgo_keys").select("id");
  if (!(await keys.where("private_sealed", "is not", null).limit(1).executeTakeFirst()))
    return undefined;
  const { storedKeyChecks } = await import("./protection.ts");
  return { name: "BitGo's API", protection: (scope) => storedKeyChecks(scope, parts.secret) };
}
