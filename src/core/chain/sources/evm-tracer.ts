import { MINUTE, type Millis, steadyNow } from "../../../lib/clock.ts";
import type { EvmBlock } from "../../../lib/evm/blocks.ts";
import { readCallTraces, readFlatTraces, type TraceReader } from "../../../lib/evm/traces.ts";
import type { Urgency } from "../../net/scheduler.ts";
import { EvmRpc, isUnsupported, numbered } from "./evm-rpc.ts";
import type { ServerParts } from "./kind.ts";
import type { RpcCall } from "./node-rpc.ts";
import type { BlockId } from "./source.ts";

interface Method {
  call(block: BlockId): RpcCall;
  read: TraceReader;
  failures: number;
  restsUntil: Millis;
}

/** How long a method is left alone when the node lacks it, and when it only keeps failing. */
const REST = { lacking: 10 * MINUTE, failing: MINUTE };
const FAILURES_BEFORE_REST = 3;

/** Adds internal transfers to blocks, where the node can trace. A block that it cannot is left as it is. */
export class EvmTracer {
  readonly #parts: ServerParts;
  /** Its own, so that heavy traces do not shrink the batches of other calls. */
  readonly #rpc: EvmRpc;
  readonly #methods: Method[] = [
    {
      call: ({ hash }: BlockId): RpcCall => [
        "debug_traceBlockByHash",
        hash,
        { tracer: "callTracer" },
      ],
      read: readCallTraces,
    },
    {
      call: ({ height }: BlockId): RpcCall => ["trace_block", numbered(height)],
      read: readFlatTraces,
    },
  ].map((method) => ({ ...method, failures: 0, restsUntil: Number.NEGATIVE_INFINITY }));

  constructor(parts: ServerParts) {
    this.#parts = parts;
    this.#rpc = new EvmRpc(parts);
  }

  async trace(blocks: EvmBlock[], urgency: Urgency): Promise<void> {
    for (const method of this.#methods) {
      const left = blocks.filter(({ traced }) => !traced);
      if (left.length === 0 || steadyNow(this.#parts.clock) < method.restsUntil) continue;
      const calls = left.map(({ hash, number }) => method.call({ hash, height: number }));
      // Providers refuse a method that is not in the plan in many ways, also by an HTTP status.
      const answers = await this.#rpc.attemptAll(calls, urgency).catch(() => undefined);
      if (!answers || answers.some(isUnsupported)) this.#rest(method, REST.lacking);
      else for (const [n, block] of left.entries()) this.#apply(method, block, answers[n]);
    }
  }

  #apply(method: Method, block: EvmBlock, answer: unknown): void {
    try {
      const transfers = method.read(answer, block);
      for (const [n, transaction] of block.transactions.entries())
        transaction.internal = transfers[n];
      block.traced = true;
      method.failures = 0;
    } catch {
      if (++method.failures >= FAILURES_BEFORE_REST) this.#rest(method, REST.failing);
    }
  }

  #rest(method: Method, length: Millis): void {
    method.restsUntil = steadyNow(this.#parts.clock) + length;
    method.failures = 0;
  }
}
