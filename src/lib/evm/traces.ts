// The ETH that contracts move, read from the two formats in which nodes trace a block.
import { z } from "zod";
import type { Hex } from "./addresses.ts";
import { address, type EtherTransfer, type EvmBlock, quantity, word } from "./blocks.ts";

/**
 * The internal transfers of each of a block's transactions, in its order. It throws unless the
 * answer is of this block and covers all of it: a short trace must not pass for a quiet block.
 */
export type TraceReader = (answer: unknown, block: EvmBlock) => EtherTransfer[][];

const frameSchema = z.object({
  type: z.string().toUpperCase(),
  from: address,
  to: address.nullish(),
  value: quantity.nullish(),
  error: z.string().nullish(),
  calls: z.array(z.unknown()).nullish(),
});

/** DELEGATECALL and CALLCODE show a value too, but it stays where it is. */
const MOVING = new Set(["CALL", "CREATE", "CREATE2", "SELFDESTRUCT"]);

function transfersBelow({ calls, error }: z.infer<typeof frameSchema>): EtherTransfer[] {
  if (error) return [];
  return (calls ?? []).flatMap((call) => {
    const frame = frameSchema.parse(call);
    const { type, from, to, value } = frame;
    const below = transfersBelow(frame);
    if (frame.error || !value || !MOVING.has(type)) return below;
    return [{ from, to: address.parse(to), value }, ...below];
  });
}

const callTracesSchema = z.array(z.object({ txHash: word.nullish(), result: frameSchema }));

/** For `debug_traceBlockByHash` with geth's `callTracer`. */
export const readCallTraces: TraceReader = (answer, { transactions }) => {
  const traces = callTracesSchema.parse(answer);
  return transactions.map(({ hash, succeeded }, n) => {
    const trace = traces[n];
    // Older nodes do not name the transaction.
    if (!trace || (trace.txHash ?? hash) !== hash) throw new Error(`it did not trace ${hash}`);
    return succeeded ? transfersBelow(trace.result) : [];
  });
};

const flatTracesSchema = z.array(
  z.object({
    type: z.string(),
    blockHash: word,
    transactionHash: word.nullish(),
    traceAddress: z.array(z.int()),
    subtraces: z.int(),
    error: z.string().nullish(),
    action: z.object({
      callType: z.string().nullish(),
      from: address.nullish(),
      to: address.nullish(),
      value: quantity.nullish(),
      address: address.nullish(),
      refundAddress: address.nullish(),
      balance: quantity.nullish(),
    }),
    result: z.object({ address: address.nullish() }).nullish(),
  }),
);

type FlatTrace = z.infer<typeof flatTracesSchema>[number];

function transferOf({ type, action, result }: FlatTrace): EtherTransfer[] {
  if (type === "call" && action.callType !== "call") return [];
  const [from, to, value] =
    type === "call" || type === "create"
      ? [action.from, action.to ?? result?.address, action.value]
      : [action.address, action.refundAddress, action.balance];
  return value ? [{ from: address.parse(from), to: address.parse(to), value }] : [];
}

/** For `trace_block`, as Erigon, Nethermind and Reth have it from Parity. */
export const readFlatTraces: TraceReader = (answer, block) => {
  const byHash = new Map<Hex, FlatTrace[]>(block.transactions.map(({ hash }) => [hash, []]));
  for (const trace of flatTracesSchema.parse(answer)) {
    // It is asked for by height, so a reorg can answer with another block.
    if (trace.blockHash !== block.hash) throw new Error("it traced another block");
    if (trace.transactionHash) byHash.get(trace.transactionHash)?.push(trace);
  }
  return block.transactions.map(({ hash, succeeded }) => {
    const traces = byHash.get(hash) ?? [];
    const expected = traces.reduce((count, { subtraces }) => count + subtraces, 1);
    if (traces.length < expected) throw new Error(`it did not trace all of ${hash}`);
    // A call comes before those that it makes, which show no error of their own when it reverts.
    const undone = new Set<string>();
    return traces.flatMap((trace) => {
      const { traceAddress: path, error } = trace;
      if (error || undone.has(String(path.slice(0, -1)))) undone.add(String(path));
      return succeeded && path.length > 0 && !undone.has(String(path)) ? transferOf(trace) : [];
    });
  });
};
