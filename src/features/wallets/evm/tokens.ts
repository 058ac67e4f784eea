import type { EvmClient } from "../../../core/chain/evm-client.ts";
import { Declined } from "../../../core/chain/sources/evm-rpc.ts";
import type { RpcCall } from "../../../core/chain/sources/node-rpc.ts";
import { batches } from "../../../lib/batches.ts";
import { oneLine } from "../../../lib/text.ts";

const SELECTORS = { symbol: "0x95d89b41", decimals: "0x313ce567", balanceOf: "0x70a08231" };

/** A stranger's contract gets this much to answer with, which also bounds the answer's length. */
const GAS = "0x30d40";

const MOST_AT_ONCE = 25;
const MOST_KEPT = 20_000;

/** What a token says of itself. */
export interface TokenInfo {
  symbol: string | undefined;
  decimals: number | undefined;
}

const caches = new WeakMap<EvmClient, Map<string, TokenInfo>>();

export function knownToken(evmClient: EvmClient, token: string): TokenInfo | undefined {
  return caches.get(evmClient)?.get(token);
}

const callOf = (to: string, data: string, block: unknown = "latest"): RpcCall => [
  "eth_call",
  { to, data, gas: GAS },
  block,
];

export function balanceCall(token: string, wallet: string, block: unknown): RpcCall {
  return callOf(token, SELECTORS.balanceOf + wallet.slice(2).padStart(64, "0"), block);
}

/** The first word of a call's result. */
export function wordOf(result: unknown): bigint | undefined {
  return typeof result === "string" && /^0x[0-9a-f]{64}/i.test(result)
    ? BigInt(result.slice(0, 66))
    : undefined;
}

/** A string, or as some early tokens have it, 32 bytes. Nothing unseen or endless gets through. */
function symbolOf(result: unknown): string | undefined {
  if (wordOf(result) === undefined) return undefined;
  const bytes = Buffer.from(String(result).slice(2, 2 + 2 * 192), "hex");
  const text = bytes.length >= 64 ? bytes.subarray(64, 64 + bytes.readUInt32BE(60)) : bytes;
  return oneLine(text.toString().replace(/[\0\p{Cf}]/gu, ""), 20) || undefined;
}

/** Fetches the details of a few of the tokens that are not known yet. */
export async function learnTokens(evmClient: EvmClient, tokens: string[]): Promise<void> {
  const unknown = [...new Set(tokens)]
    .filter((token) => !knownToken(evmClient, token))
    .slice(0, MOST_AT_ONCE);
  if (unknown.length === 0) return;
  const calls = unknown.flatMap((token) => [
    callOf(token, SELECTORS.symbol),
    callOf(token, SELECTORS.decimals),
  ]);
  const results = await evmClient.ask((source) => source.rpc.attemptAll(calls, "spare"));
  const cache = caches.get(evmClient) ?? new Map<string, TokenInfo>();
  caches.set(evmClient, cache);
  for (const [n, token] of unknown.entries()) {
    const [symbol, decimals] = [results[2 * n], results[2 * n + 1]];
    // A contract that reverts will do so again. A node that declines may not.
    if (
      [symbol, decimals].some(
        (one) =>
          one instanceof Declined && !/revert|gas|invalid (opcode|jump)|evm/i.test(one.message),
      )
    )
      continue;
    // There is no contract yet, or the node is behind.
    if (symbol === "0x" && decimals === "0x") continue;
    const places = wordOf(decimals);
    if (cache.size >= MOST_KEPT) cache.delete(cache.keys().next().value as string);
    cache.set(token, {
      symbol: symbolOf(symbol),
      decimals: places !== undefined && places <= 77n ? Number(places) : undefined,
    });
  }
}

/** Likewise for all of them, where a list has a bound of its own. */
export async function learnAllTokens(evmClient: EvmClient, tokens: string[]): Promise<void> {
  for await (const some of batches(tokens, MOST_AT_ONCE)) await learnTokens(evmClient, some);
}
