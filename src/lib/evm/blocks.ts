import { z } from "zod";
import type { Hex } from "./addresses.ts";

// A cast, because a zod transform would be too slow for the thousands of these in a block.
const hex = (pattern: RegExp) =>
  z.string().regex(pattern).toLowerCase() as z.ZodType as z.ZodType<Hex>;

export const address = hex(/^0x[0-9a-f]{40}$/i);
export const word = hex(/^0x[0-9a-f]{64}$/i);
export const data = hex(/^0x[0-9a-f]*$/i);
export const quantity = z
  .string()
  .regex(/^0x[0-9a-f]{1,64}$/i)
  .transform(BigInt);
export const count = quantity.transform(Number).pipe(z.int());

export const headSchema = z.object({
  hash: word,
  parentHash: word,
  number: count,
  timestamp: count,
});

const authorizationSchema = z.object({
  chainId: quantity,
  address,
  nonce: quantity,
  yParity: quantity,
  r: quantity,
  s: quantity,
});

// Only what every chain has. An OP Stack deposit, for one, has no signature and no fee fields.
export const transactionSchema = z.object({
  hash: word,
  from: address,
  to: address.nullish(),
  value: quantity,
  input: data,
  /** ETH that an OP Stack deposit gives its sender, whether or not its call succeeds. */
  mint: quantity.nullish(),
  // An authorization in a node's own format must not make the whole block unreadable.
  authorizationList: z.array(authorizationSchema.nullable().catch(null)).nullish(),
});

export const blockSchema = headSchema.extend({
  gasUsed: quantity,
  transactions: z.array(transactionSchema),
});

const logSchema = z.object({ address, topics: z.array(word), data });

export const receiptSchema = z.object({
  transactionHash: word,
  blockHash: word,
  status: quantity,
  gasUsed: count,
  effectiveGasPrice: quantity.nullish(),
  l1Fee: quantity.nullish(),
  blobGasUsed: quantity.nullish(),
  blobGasPrice: quantity.nullish(),
  contractAddress: address.nullish(),
  logsBloom: z.string().nullish(),
  logs: z.array(logSchema),
});

export type Authorization = z.infer<typeof authorizationSchema>;
export type Head = z.infer<typeof headSchema>;
export type RawBlock = z.infer<typeof blockSchema>;
export type Receipt = z.infer<typeof receiptSchema>;
export type Log = z.infer<typeof logSchema>;

export interface EtherTransfer {
  from: Hex;
  to: Hex;
  value: bigint;
}

/** A mined transaction, with its receipt. */
export interface EvmTx {
  hash: Hex;
  from: Hex;
  /** Null when it makes a contract, which is then `created`. */
  to: Hex | null;
  created: Hex | null;
  value: bigint;
  input: Hex;
  succeeded: boolean;
  gasUsed: number;
  fee: bigint;
  minted: bigint;
  logs: Log[];
  authorizations: Authorization[];
  /** The ETH that contracts moved in it. Absent if it was not traced. */
  internal?: EtherTransfer[] | undefined;
}

export interface EvmBlock extends Head {
  transactions: EvmTx[];
  traced?: true;
}

/** Throws unless the block and receipts are complete and match. A lagging node returns short lists. */
export function joinReceipts(block: RawBlock, receipts: Receipt[]): EvmBlock {
  const lacking = (what: string): Error => new Error(`its block ${block.number} lacks ${what}`);
  if (block.transactions.length === 0 && block.gasUsed > 0n) throw lacking("its transactions");
  const byHash = new Map(receipts.map((receipt) => [receipt.transactionHash, receipt]));
  const transactions = block.transactions.map(
    ({ hash, from, to = null, value, input, mint, authorizationList }): EvmTx => {
      const receipt = byHash.get(hash);
      if (receipt?.blockHash !== block.hash) throw lacking("receipts");
      const { logs, gasUsed, effectiveGasPrice, l1Fee, logsBloom } = receipt;
      if (logs.length === 0 && /[1-9a-f]/i.test(logsBloom ?? "")) throw lacking("logs");
      const blobFee = (receipt.blobGasUsed ?? 0n) * (receipt.blobGasPrice ?? 0n);
      const fee = BigInt(gasUsed) * (effectiveGasPrice ?? 0n) + (l1Fee ?? 0n) + blobFee;
      const created = to === null ? (receipt.contractAddress ?? null) : null;
      const authorizations = authorizationList?.filter((one) => one !== null) ?? [];
      const succeeded = receipt.status === 1n;
      return {
        hash,
        from,
        to,
        created,
        value,
        input,
        succeeded,
        gasUsed,
        fee,
        minted: mint ?? 0n,
        logs,
        authorizations,
      };
    },
  );
  return { ...block, transactions };
}
