// Asks a node what an account held at some block.
import type { EvmClient } from "../../../core/chain/evm-client.ts";
import { Declined, numbered } from "../../../core/chain/sources/evm-rpc.ts";
import type { RpcCall } from "../../../core/chain/sources/node-rpc.ts";
import type { Urgency } from "../../../core/net/scheduler.ts";
import { quantity } from "../../../lib/evm/blocks.ts";
import { balanceCall, wordOf } from "./tokens.ts";

/** What is read of an account: `ether`, `nonce`, or the address of a token. */
export type Gauge = string;

export interface Question {
  account: string;
  gauge: Gauge;
  /** A height, or a hash, with which no reorg can answer for another block. */
  block: number | string;
}

/** Null when the contract has no such balance, and an error when no node would say. */
export type Reading = bigint | null | Error;

const METHODS: Partial<Record<Gauge, string>> = {
  ether: "eth_getBalance",
  nonce: "eth_getTransactionCount",
};

/** Running out of gas is not among these: a real token may need more than it is given. */
const CONTRACT_FAULT = /revert|invalid ?(fe)?(opcode|jump)|stack ?underflow/i;

function callOf({ account, gauge, block }: Question): RpcCall {
  const at = typeof block === "number" ? numbered(block) : { blockHash: block };
  const method = METHODS[gauge];
  return method ? [method, account, at] : balanceCall(gauge, account, at);
}

function readingOf({ gauge }: Question, answer: unknown): Reading {
  const isToken = !METHODS[gauge];
  if (answer instanceof Declined)
    return isToken && CONTRACT_FAULT.test(answer.message) ? null : answer;
  if (isToken && typeof answer === "string") return wordOf(answer) ?? null;
  return quantity.safeParse(answer).data ?? new Error("its reply makes no sense");
}

/** What one source declines, the next is asked. It throws only if none can be reached. */
export async function read(
  client: EvmClient,
  questions: Question[],
  urgency: Urgency,
): Promise<Reading[]> {
  const readings: Reading[] = [];
  let open = [...questions.entries()];
  if (open.length === 0) return readings;
  await client
    .ask(async ({ rpc }) => {
      const calls = open.map(([, question]) => callOf(question));
      const answers = await rpc.attemptAll(calls, urgency);
      for (const [k, [n, question]] of open.entries())
        readings[n] = readingOf(question, answers[k]);
      open = open.filter(([n]) => readings[n] instanceof Error);
      return open.length === 0 || undefined;
    })
    .catch((error: unknown) => {
      if (readings.length === 0) throw error;
    });
  return readings;
}
