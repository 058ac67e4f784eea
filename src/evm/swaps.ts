import { decodeAbiParameters, parseAbiParameters } from "viem";
import type { Hex } from "./addresses.ts";
import type { EvmTx } from "./blocks.ts";
import { callReader } from "./calls.ts";
import { type TokenEvent, transfersIn } from "./logs.ts";

const V2_ROUTE = "address[] path, address to, uint256 deadline";
const V3_POOL = "address tokenIn, address tokenOut, uint24 fee, address recipient";
const WITH_FEE = ["", "SupportingFeeOnTransferTokens"];

/** The second router dropped the deadline, and took over two of V2's functions. */
const readRouterCall = callReader([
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
  "function multicall(bytes[] calls)",
  "function multicall(uint256 deadline, bytes[] calls)",
  "function multicall(bytes32 previousBlock, bytes[] calls)",
  "function execute(bytes commands, bytes[] inputs)",
  "function execute(bytes commands, bytes[] inputs, uint256 deadline)",
]);

/** The Universal Router's commands. The top bits of each byte are flags. */
const COMMAND = { mask: 0x3f, v3In: 0x00, v3Out: 0x01, v2In: 0x08, v2Out: 0x09, v4: 0x10 };
const V3_INPUT = parseAbiParameters("address, uint256, uint256, bytes, bool");
const V2_INPUT = parseAbiParameters("address, uint256, uint256, address[], bool");

/** Offsets can point at the same bytes many times, so a stranger's long call can cost us seconds. */
const LONGEST_CALL = 2 * 16_384;

export interface Swap {
  inputToken?: Hex | undefined;
  outputToken?: Hex | undefined;
  amountIn?: bigint | undefined;
  amountOut?: bigint | undefined;
}

interface V3Order {
  path?: Hex;
  tokenIn?: Hex;
  tokenOut?: Hex;
  amountIn?: bigint;
}

function along(path: readonly (string | undefined)[], amountIn?: bigint): Swap {
  const [inputToken, outputToken] = [path[0], path.at(-1)].map((one) => one?.toLowerCase() as Hex);
  return { inputToken, outputToken, amountIn };
}

/** V3 packs tokens and fees end to end, and backwards when it is the output that is exact. */
function alongPacked(path: Hex, amountIn: bigint | undefined): Swap {
  const ends = [path.slice(0, 42), `0x${path.slice(-40)}`];
  return path.length < 88 ? {} : along(amountIn === undefined ? ends.reverse() : ends, amountIn);
}

function commanded(commands: Hex, inputs: Hex[]): Swap[] {
  return [...Buffer.from(commands.slice(2), "hex")].flatMap((byte, n) => {
    const [command, input = "0x"] = [byte & COMMAND.mask, inputs[n]];
    if (command === COMMAND.v3In || command === COMMAND.v3Out) {
      const [, amount, , path] = decodeAbiParameters(V3_INPUT, input);
      return alongPacked(path, command === COMMAND.v3In ? amount : undefined);
    }
    if (command === COMMAND.v2In || command === COMMAND.v2Out) {
      const [, amount, , path] = decodeAbiParameters(V2_INPUT, input);
      return along(path, command === COMMAND.v2In ? amount : undefined);
    }
    return command === COMMAND.v4 ? {} : [];
  });
}

/** The swaps that a call asks for. A multicall is opened, but not one within it. */
function ordered(data: Hex, value: bigint, outermost = true): Swap[] {
  const call = readRouterCall(data);
  if (!call) return [];
  try {
    const { name, args } = call;
    const [first, second] = args;
    if (name === "execute") return commanded(first as Hex, second as Hex[]);
    if (name === "multicall") {
      return outermost
        ? (args.at(-1) as Hex[]).flatMap((inner) => ordered(inner, value, false))
        : [];
    }
    if (name.startsWith("exact")) {
      const { path, tokenIn, tokenOut, amountIn } = first as V3Order;
      return [path ? alongPacked(path, amountIn) : along([tokenIn, tokenOut], amountIn)];
    }
    const exact = name.startsWith("swapExactETH") ? value : (first as bigint);
    return [
      along(args.find(Array.isArray) ?? [], name.startsWith("swapExact") ? exact : undefined),
    ];
  } catch {
    // One of its commands is malformed.
    return [];
  }
}

function total(transfers: TokenEvent[]): bigint | undefined {
  return transfers.length > 0 ? transfers.reduce((sum, { value }) => sum + value, 0n) : undefined;
}

/** The call names the tokens, and their own logs tell the amounts. ETH shows as its wrapped token. */
export function swapIn({ from, to: router, input, value, logs }: EvmTx): Swap | undefined {
  const swaps = input.length > LONGEST_CALL ? [] : ordered(input, value);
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
