import { decodeFunctionData, erc20Abi } from "viem";
import type { Hex } from "./addresses.ts";
import type { EvmTx } from "./blocks.ts";
import { actsAsNft, approvalsIn, type TokenEvent, transfersIn } from "./logs.ts";
import { swapIn } from "./swaps.ts";

/** 0watch's two fields. Amounts are strings of base units. */
export interface Classified {
  txType: "eth_transfer" | "erc20_transfer" | "erc20_approval" | "uniswap_swap" | "unknown";
  decodedData: Partial<Record<string, string>> | null;
}

const UNKNOWN: Classified = { txType: "unknown", decodedData: null };

function asTransfer({ token, from, to, value }: TokenEvent): Classified {
  const decodedData = { from, to, value: String(value), tokenAddress: token };
  return { txType: "erc20_transfer", decodedData };
}

function asApproval({ token, to, value }: TokenEvent): Classified {
  const decodedData = { spender: to, value: String(value), tokenAddress: token };
  return { txType: "erc20_approval", decodedData };
}

function tokenCall({ from, input, logs }: EvmTx, token: Hex): Classified | undefined {
  // ERC-721's `approve` and `transferFrom` have the same selectors. Only the logs tell them apart.
  if (actsAsNft(logs, token)) return undefined;
  try {
    const { functionName, args } = decodeFunctionData({ abi: erc20Abi, data: input });
    if (functionName === "transferFrom") {
      const moved = transfersIn(logs).find((transfer) => transfer.token === token);
      const [owner, to] = [args[0].toLowerCase() as Hex, args[1].toLowerCase() as Hex];
      return moved && asTransfer({ token, from: owner, to, value: args[2] });
    }
    if (functionName !== "transfer" && functionName !== "approve") return undefined;
    const event = { token, from, to: args[0].toLowerCase() as Hex, value: args[1] };
    return functionName === "transfer" ? asTransfer(event) : asApproval(event);
  } catch {
    // It is some other call.
    return undefined;
  }
}

/** What its sender asked for. */
export function classifyCall(transaction: EvmTx): Classified {
  const { to, input, value } = transaction;
  if (to === null) return UNKNOWN;
  if (input === "0x") return { txType: "eth_transfer", decodedData: { to, value: String(value) } };
  const call = tokenCall(transaction, to);
  const swap = call ? undefined : swapIn(transaction);
  if (!swap) return call ?? UNKNOWN;
  const known = Object.entries(swap).filter(([, given]) => given !== undefined);
  const fields = Object.fromEntries(known.map(([name, given]) => [name, String(given)]));
  return { txType: "uniswap_swap", decodedData: { router: to, ...fields } };
}

/** What someone else's transaction did to a wallet's tokens, if anything. */
export function classifyEffect({ logs }: EvmTx, wallet: Hex): Classified | undefined {
  const transfers = transfersIn(logs);
  const transfer =
    transfers.find(({ from }) => from === wallet) ?? transfers.find(({ to }) => to === wallet);
  if (transfer) return asTransfer(transfer);
  const approval = approvalsIn(logs).find(({ from }) => from === wallet);
  return approval && asApproval(approval);
}
