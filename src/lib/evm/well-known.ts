/** The OP Stack has wrapped ETH at one address on every chain. */
const OP_WETH = "0x4200000000000000000000000000000000000006";

/** By chain id: WETH, DAI, USDT and WBTC, which viem's list lacks. They are from the Superchain token list. */
const MORE: Record<number, string[]> = {
  1: [
    "0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2",
    "0x6b175474e89094c44da98b954eedeac495271d0f",
    "0xdac17f958d2ee523a2206206994597c13d831ec7",
    "0x2260fac5e5542a773aa44fbcfedf7c193bc2c599",
  ],
  10: [
    OP_WETH,
    "0xda10009cbd5d07dd0cecc66161fc93d7c9000da1",
    "0x94b008aa00579c1307b0ef2c499ad98a8ce58e58",
    "0x68f180fcce6836688e9084f035309e29bf0a2095",
  ],
  8453: [OP_WETH, "0x50c5725949a6f0c72e6c4a641f24049a917db0cb"],
};

/** The tokens that are looked for in every wallet on a chain. */
export async function wellKnownTokens(chainId: number): Promise<string[]> {
  // A tower without an EVM chain never loads viem.
  const { usdc } = await import("viem/tokens");
  const circle = (usdc.addresses as Record<number, string>)[chainId];
  return [...(circle ? [circle.toLowerCase()] : []), ...(MORE[chainId] ?? [])];
}
