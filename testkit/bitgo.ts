import { bitgoClient, HAS_SDK } from "./bitgo-sdk/index.js";
import { testWith } from "./needs.ts";
import { startNode } from "./node.ts";
import { NODE_PROGRAM } from "./regtest.js";
import { cosigningProgram } from "./wallet-commands.ts";

export { bitgoClient };

export const testWithSdk = testWith(
  "a node, and BitGo's SDK (npm ci --prefix testkit/bitgo-sdk --ignore-scripts)",
  HAS_SDK && NODE_PROGRAM,
);

/** The options that make an in-process tower serve its regtest as `tbtc`. */
export const AS_TBTC = { bitgo: { coins: { tbtc: "regtest" } } };

/** The built program on a real node, with its team. `sdkOf` gives the SDK with a member's API key. */
export async function bitgoProgram(flags = []) {
  const node = await startNode();
  const world = await cosigningProgram(node.source(), ["--bitgo-coin", "tbtc=regtest", ...flags]);
  await world.run.printed(/Watching regtest/);
  const sdkOf = async (member) =>
    bitgoClient(world.url, { accessToken: (await member.post("keys")).apiKey });
  return Object.assign(world, { node, sdkOf, sdk: await sdkOf(world.owner) });
}
