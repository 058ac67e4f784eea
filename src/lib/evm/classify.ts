import type { Hex } from "./addresses.ts";
import type { EtherTransfer, EvmTx } from "./blocks.ts";
import { callReader } from "./calls.ts";
import { actsAsNft, type TokenEvent, transfersIn } from "./logs.ts";
import { swapIn } from "./swaps.ts";

/** 0watch's two fields. Amounts are strings of base units. */
export interface Classified {
  txType: "eth_transfer" | "erc20_transfer" | "erc20_approval" | "uniswap_swap" | "unknown";
  decodedData: Partial<Record<string, string>> | null;
}

const UNKNOWN: Classified = { txType: "unknown", decodedData: null };

const readTokenCall = callReader([
  "function transfer(address to, uint256 value)",
  "function approve(address spender, uint256 value)",
  "function transferFrom(address from, address to, uint256 value)",
]);

function asTransfer({ token, from, to, value }: TokenEvent): Classified {
  const decodedData = { from, to, value: String(value), tokenAddress: token };
  return { txType: "erc20_transfer", decodedData };
}

function asApproval({ token, to, value }: TokenEvent): Classified {
  const decodedData = { spender: to, value: String(value), tokenAddress: token };
  return { txType: "erc20_approval", decodedData };
}

function tokenCall({ from, input, logs }: EvmTx, token: Hex): Classified | undefined {
  const call = readTokenCall(input);
  // ERC-721's `approve` and `transferFrom` have the same selectors. Only the logs tell them apart.
  if (!call || actsAsNft(logs, token)) return undefined;
  const address = (n: number): Hex => String(call.args.at(n)).toLowerCase() as Hex;
  const event = { token, from, to: address(-2), value: call.args.at(-1) as bigint };
  if (call.name === "approve") return asApproval(event);
  if (call.name === "transfer") return asTransfer(event);
  const moved = transfersIn(logs).some((transfer) => transfer.token === token);
  return moved ? asTransfer({ ...event, from: address(0) }) : undefined;
}

/** Classifies a transaction by the call that its sender made. */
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

/** Classifies someone else's transaction by the token events and internal transfers that involve `wallet`. */
export function classifyEffect(
  wallet: Hex,
  transfers: TokenEvent[],
  approvals: TokenEvent[],
  internal: EtherTransfer[],
): Classified | undefined {
  const transfer = transfers.find(({ from }) => from === wallet) ?? transfers[0];
  if (transfer) return asTransfer(transfer);
  const paid = internal.find(({ from }) => from === wallet) ?? internal[0];
  if (paid)
    return { txType: "eth_transfer", decodedData: { to: paid.to, value: String(paid.value) } };
  return approvals[0] && asApproval(approvals[0]);
}
