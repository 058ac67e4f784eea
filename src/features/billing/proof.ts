import type { z } from "zod";
import type { EvmSource } from "../../core/chain/sources/evm.ts";
import { SECOND } from "../../lib/clock.ts";
import { receiptSchema, transactionSchema } from "../../lib/evm/blocks.ts";
import { type Paid, paymentsIn } from "./rules.ts";

export interface Proof {
  succeeded: boolean;
  payments: Paid[];
  block: { hash: string; height: number };
  minedAt: number;
  confirmations: number;
}

/** What one node says of a transaction. Undefined unless it is in that node's best chain. */
export async function proofOf(source: EvmSource, hash: string): Promise<Proof | undefined> {
  const ask = <T>(schema: z.ZodType<T>, method: string) =>
    source.rpc.call(schema.nullable(), "block", method, hash);
  const receipt = await ask(receiptSchema, "eth_getTransactionReceipt");
  const sent = receipt && (await ask(transactionSchema, "eth_getTransactionByHash"));
  const head = receipt && (await source.head(receipt.blockHash));
  if (!receipt || !sent || !head || (await source.hashAt(head.number, "block")) !== head.hash)
    return undefined;
  const succeeded = receipt.status === 1n;
  return {
    succeeded,
    payments: paymentsIn({ to: sent.to ?? null, value: sent.value, succeeded, logs: receipt.logs }),
    block: { hash: head.hash, height: head.number },
    minedAt: head.timestamp * SECOND,
    confirmations: (await source.tip()).height - head.number + 1,
  };
}
