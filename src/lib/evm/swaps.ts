import { decodeAbiParameters, parseAbiParameters } from "viem";
import type { Hex } from "./addresses.ts";
import type { EvmTx } from "./blocks.ts";
import { callReader } from "./calls.ts";
import { type TokenEvent, transfersIn } from "./logs.ts";

const V2_ROUTE = "address[] path, address to, uint256 deadline";
const V3_POOL = "address tokenIn, address tokenOut, uint24 fee, address recipient";
const WITH_FEE = ["", "SupportingFeeOnTransferTokens"];

/** Uniswap's SwapRouter02 dropped the deadline, and added two of V2's functions. */
const readSwap = callReader([
  ...WITH_FEE.flatMap((fee) => [
    `function swapExactTokensForTokens${fee}(uint256, uint256, ${V2_ROUTE})`,
    `function swapExactTokensForETH${fee}(uint256, uint256, ${V2_ROUTE})`,
    `function swapExactETHForTokens${fee}(uint256, ${V2_ROUTE})`,
  ]),
  `function swapTokensForExactTokens(uint256, uint256, ${V2_ROUTE})`,
  `function swapTokensForExactETH(uint256, uint256, ${V2_ROUTE})`,
  `function swapETHForExactTokens(uint256, ${V2_ROUTE})`,
  "function swapExactTokensForTokens(uint256, uint256, address[] path, address to)",
  "function swapTokensForExactTokens(uint256, uint256, address[] path, address to)",
  ...["uint256 deadline, ", ""].flatMap((deadline) => [
    `function exactInputSingle((${V3_POOL}, ${deadline}uint256 amountIn, uint256 least, uint160 limit))`,
    `function exactOutputSingle((${V3_POOL}, ${deadline}uint256 amountOut, uint256 most, uint160 limit))`,
    `function exactInput((bytes path, address recipient, ${deadline}uint256 amountIn, uint256 least))`,
    `function exactOutput((bytes path, address recipient, ${deadline}uint256 amountOut, uint256 most))`,
  ]),
]);

const readBundle = callReader([
  "function multicall(bytes[] calls)",
  "function multicall(uint256 deadline, bytes[] calls)",
  "function multicall(bytes32 previousBlock, bytes[] calls)",
  "function execute(bytes commands, bytes[] inputs)",
  "function execute(bytes commands, bytes[] inputs, uint256 deadline)",
]);

/** The Universal Router's commands. The top bits of each byte are flags. */
const COMMAND_MASK = 0x3f;
const COMMAND = { v3In: 0x00, v3Out: 0x01, v2In: 0x08, v2Out: 0x09, v4: 0x10 };
const V3_INPUT = parseAbiParameters("address, uint256, uint256, bytes, bool");
const V2_INPUT = parseAbiParameters("address, uint256, uint256, address[], bool");

/**
 * ABI offsets can point at the same bytes many times, so a long hostile call can take seconds to
 * decode.
 */
const MAX_CALL_LENGTH = 2 * 8192;
const MAX_INNER_CALLS = 10;

export interface Swap {
  inputToken?: Hex | undefined;
  outputToken?: Hex | undefined;
  amountIn?: bigint | undefined;
  amountOut?: bigint | undefined;
}

interface V3Params {
  path?: Hex;
  tokenIn?: Hex;
  tokenOut?: Hex;
  amountIn?: bigint;
}

function swapAlong(path: readonly (string | undefined)[], amountIn?: bigint): Swap {
  const [inputToken, outputToken] = [path[0], path.at(-1)].map((one) => one?.toLowerCase() as Hex);
  return { inputToken, outputToken, amountIn };
}

/** A V3 path packs tokens and fees end to end. It is reversed for an exact-output swap. */
function swapAlongPacked(path: Hex, amountIn: bigint | undefined): Swap {
  const ends = [path.slice(0, 42), `0x${path.slice(-40)}`];
  return path.length < 88
    ? {}
    : swapAlong(amountIn === undefined ? ends.reverse() : ends, amountIn);
}

function decodeCommand(command: number, input: Hex): Swap {
  if (command === COMMAND.v4) return {};
  const exactIn = command === COMMAND.v3In || command === COMMAND.v2In;
  if (command === COMMAND.v3In || command === COMMAND.v3Out) {
    const [, amount, , path] = decodeAbiParameters(V3_INPUT, input);
    return swapAlongPacked(path, exactIn ? amount : undefined);
  }
  const [, amount, , path] = decodeAbiParameters(V2_INPUT, input);
  return swapAlong(path, exactIn ? amount : undefined);
}

/** The first and the last swap among the Universal Router's commands. */
function universalRouterSwaps(commands: Hex, inputs: Hex[]): Swap[] {
  const swaps = [...Buffer.from(commands.slice(2), "hex")]
    .map((byte, n) => [byte & COMMAND_MASK, inputs[n] ?? "0x"] as const)
    .filter(([command]) => Object.values(COMMAND).includes(command));
  try {
    return [...swaps.slice(0, 1), ...swaps.slice(1).slice(-1)].map((swap) =>
      decodeCommand(...swap),
    );
  } catch {
    // One of them is malformed.
    return [];
  }
}

function directSwaps(data: Hex, value: bigint): Swap[] {
  const call = readSwap(data);
  if (!call) return [];
  const { name, args } = call;
  if (name.startsWith("exact")) {
    const { path, tokenIn, tokenOut, amountIn } = args[0] as V3Params;
    return [path ? swapAlongPacked(path, amountIn) : swapAlong([tokenIn, tokenOut], amountIn)];
  }
  const exact = name.startsWith("swapExactETH") ? value : (args[0] as bigint);
  return [
    swapAlong(args.find(Array.isArray) ?? [], name.startsWith("swapExact") ? exact : undefined),
  ];
}

/** The swaps that a call asks for. A multicall is unpacked, but not one nested in another. */
function swapsInCall(data: Hex, value: bigint): Swap[] {
  const bundle = readBundle(data);
  if (!bundle) return directSwaps(data, value);
  const { name, args } = bundle;
  if (name === "execute") return universalRouterSwaps(args[0] as Hex, args[1] as Hex[]);
  return (args.at(-1) as Hex[])
    .slice(0, MAX_INNER_CALLS)
    .flatMap((inner) => directSwaps(inner, value));
}

function total(transfers: TokenEvent[]): bigint | undefined {
  return transfers.length > 0 ? transfers.reduce((sum, { value }) => sum + value, 0n) : undefined;
}

/** The call names the tokens, and their logs give the amounts. ETH appears as its wrapped token. */
export function swapIn({ from, to: router, input, value, logs }: EvmTx): Swap | undefined {
  const swaps = input.length > MAX_CALL_LENGTH ? [] : swapsInCall(input, value);
  const [first, last] = [swaps[0], swaps.at(-1)];
  if (!first || !last) return undefined;
  const transfers = transfersIn(logs);
  const inputToken = first.inputToken ?? transfers.find((one) => one.from === from)?.token;
  const outputToken = last.outputToken ?? transfers.findLast((one) => one.to === from)?.token;
  const paid = transfers.filter(({ token }) => token === inputToken);
  const got = transfers.filter(({ token }) => token === outputToken);
  return {
    inputToken,
    outputToken,
    amountIn:
      total(paid.filter((one) => one.from === from)) ??
      total(paid.filter((one) => one.from === router)) ??
      first.amountIn,
    amountOut:
      total(got.filter((one) => one.to === from)) ??
      total(got.filter((one) => one.to === router)) ??
      got.at(-1)?.value,
  };
}
