// What it takes to send a transaction of our own, for the gas station and for recovery.
import { z } from "zod";
import { smaller } from "../../lib/amounts.ts";
import type { Hex } from "../../lib/evm/addresses.ts";
import { count, quantity, receiptSchema } from "../../lib/evm/blocks.ts";
import type { EvmClient } from "./evm-client.ts";
import { Declined, expectAnswer } from "./sources/evm-rpc.ts";

export interface Call {
  to: Hex;
  value: bigint;
  data: Hex;
}

export interface Price {
  maxFeePerGas: bigint;
  maxPriorityFeePerGas: bigint;
}

export const TRANSFER_GAS = 21_000n;
/** EIP-7825. */
const MOST_GAS = 2n ** 24n;
/** Any other error is the node's own trouble, and the next source is asked. */
const OF_THE_CALL = /revert|out of gas|gas required|funds|balance|opcode|evm error/i;
const minedSchema = receiptSchema.extend({ blockNumber: count }).nullable();
export type Mined = NonNullable<z.infer<typeof minedSchema>>;

/** By hash (EIP-1898), so that an answer from another branch is an error. */
export const at = (block: { hash: string } | undefined): unknown =>
  block ? { blockHash: block.hash, requireCanonical: true } : "latest";

export async function marketOf(evmClient: EvmClient): Promise<{ baseFee: bigint; tip: bigint }> {
  const head = z.object({ baseFeePerGas: quantity });
  const { baseFeePerGas: baseFee } = await evmClient.call(
    head,
    "eth_getBlockByNumber",
    "latest",
    false,
  );
  return { baseFee, tip: await evmClient.call(quantity, "eth_maxPriorityFeePerGas") };
}

/**
 * A gas limit with a margin, capped by what fits in a block. A string says why the call would fail.
 */
export function gasFor(
  evmClient: EvmClient,
  from: Hex,
  { to, value, data }: Call,
): Promise<bigint | string> {
  return evmClient.ask(async ({ rpc }) => {
    const call = { from, to, data, value: `0x${value.toString(16)}` };
    const [result, head] = await rpc.attemptAll(
      [
        ["eth_estimateGas", call, "latest"],
        ["eth_getBlockByNumber", "latest", false],
      ],
      "spare",
    );
    if (result instanceof Declined && (result.code === 3 || OF_THE_CALL.test(result.message)))
      return result.message;
    const gas = expectAnswer(quantity, "eth_estimateGas", result);
    const { gasLimit } = expectAnswer(
      z.object({ gasLimit: quantity }),
      "eth_getBlockByNumber",
      head,
    );
    // A transaction that no node accepts would block its nonce, and every later one, for good.
    const most = smaller(gasLimit / 2n, MOST_GAS);
    if (gas > most) return `it needs ${gas} gas, and the most is ${most}`;
    return gas === TRANSFER_GAS ? gas : smaller(gas + gas / 4n, most);
  });
}

/** Broadcasts through every source. Returns the reason if none of them took the transaction. */
export async function sendRaw(evmClient: EvmClient, raw: Hex): Promise<string | undefined> {
  const refusals: string[] = [];
  let taken = false;
  // Returning undefined makes `ask` go on to the next source.
  const failure = await evmClient
    .ask(async ({ rpc }) => {
      const [result] = await rpc.attemptAll([["eth_sendRawTransaction", raw]], "spare");
      if (
        !(result instanceof Declined) ||
        /already (known|imported)|known transaction/i.test(result.message)
      )
        taken = true;
      else refusals.push(result.message);
      return undefined;
    })
    .catch((error: Error) => error.message);
  return taken ? undefined : (refusals[0] ?? failure);
}

/** Undefined only if no source has it. */
export function receiptOf(evmClient: EvmClient, hash: Hex): Promise<Mined | undefined> {
  return evmClient.ask(
    async ({ rpc }) =>
      (await rpc.call(minedSchema, "spare", "eth_getTransactionReceipt", hash)) ?? undefined,
  );
}
