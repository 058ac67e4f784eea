import { z } from "zod";
import { SECOND } from "../../lib/clock.ts";
import { bitcoinFields, viewBitcoinFields } from "./bitcoin/transaction-view.ts";
import { etherFlow, feeOf, spends } from "./facts.ts";
import type { Wallet } from "./wallet.ts";
import { factsOf, type WalletTx } from "./wallet-tx.ts";

const common = {
  hash: z.string(),
  blockNumber: z.int().nullable(),
  timestamp: z.int().describe("Seconds since 1970: its block's, or when it was first seen"),
  network: z.string(),
  state: z.enum(["pending", "confirmed", "replaced", "dropped", "reorged"]),
  confirmations: z.int(),
  direction: z.enum(["sent", "received"]),
};

const evmView = z.object({
  ...common,
  fromAddress: z.string(),
  toAddress: z.string(),
  valueWei: z.string(),
  txType: z.enum(["eth_transfer", "erc20_transfer", "erc20_approval", "uniswap_swap", "unknown"]),
  decodedData: z.record(z.string(), z.string().optional()).nullable(),
  gasUsed: z.int(),
  status: z.int().describe("1 is success, and 0 reverted"),
  chainId: z.int(),
  feeWei: z.string().nullable().describe("Null unless the wallet paid it"),
  sentWei: z.string().describe("The ETH that left the wallet for others, without the fee"),
  receivedWei: z.string().describe("The ETH that others paid it"),
  internalTransfers: z
    .array(z.object({ from: z.string(), to: z.string(), value: z.string() }))
    .describe("ETH that contracts moved to or from the wallet, where the chain shows it"),
  safeReceived: z
    .array(z.object({ from: z.string(), value: z.string() }))
    .optional()
    .describe("For a Safe: the ETH that it logged as paid to it, which needs no trace"),
  tokenTransfers: z.array(
    z.object({
      tokenAddress: z.string(),
      tokenSymbol: z.string().optional().describe("The token's own word. Anyone can make a USDC"),
      tokenDecimals: z.int().optional(),
      from: z.string(),
      to: z.string(),
      value: z.string(),
      forged: z.literal(true).optional().describe("It was logged, but the balance did not fall"),
    }),
  ),
});

const bitcoinView = z.object({ ...common, ...bitcoinFields.shape });

export const transactionView = z.union([evmView, bitcoinView]);

export type TransactionView = z.infer<typeof transactionView>;

/** `tip` is the height of the transaction's chain. */
export function viewTransaction(
  { handle }: Wallet,
  walletTx: WalletTx,
  tip: number,
): TransactionView {
  const { hash, network, state, height } = walletTx;
  const facts = factsOf(walletTx);
  const sent = spends(facts, handle);
  const fee = feeOf(facts, handle)?.toString() ?? null;
  const shared = {
    hash,
    blockNumber: height,
    timestamp: Math.floor(walletTx.at / SECOND),
    network,
    state,
    confirmations: state === "confirmed" ? Math.max(tip - (height ?? tip) + 1, 1) : 0,
    direction: sent ? "sent" : "received",
  } as const;
  if (facts.kind === "bitcoin")
    return { ...shared, ...viewBitcoinFields(handle, facts, walletTx.replaced_by) };
  const { from, to, value, txType, decodedData, gasUsed, succeeded, chainId, transfers } = facts;
  return {
    ...shared,
    fromAddress: from,
    toAddress: to,
    valueWei: value,
    txType,
    decodedData,
    gasUsed,
    status: succeeded ? 1 : 0,
    chainId,
    feeWei: fee,
    sentWei: String(etherFlow(facts, "from", handle)),
    receivedWei: String(etherFlow(facts, "to", handle)),
    internalTransfers: facts.internal ?? [],
    ...(facts.safe && { safeReceived: facts.safe.received }),
    tokenTransfers: transfers.map(({ token, ...moved }) => ({ tokenAddress: token, ...moved })),
  };
}
