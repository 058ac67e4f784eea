/** How many blocks a mined reward waits before it can be spent. */
export const COINBASE_MATURITY = 100;

/** No amount can exceed all the coins that will ever exist. */
export const MAX_SATS = 21_000_000n * 100_000_000n;
