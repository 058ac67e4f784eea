import { z } from "zod";
import type { Millis } from "../../../lib/clock.ts";
import {
  blockSchema,
  count,
  type EvmBlock,
  type Head,
  headSchema,
  joinReceipts,
  type RawBlock,
  type Receipt,
  receiptSchema,
} from "../../../lib/evm/blocks.ts";
import type { Finding } from "../../../lib/finding.ts";
import type { Urgency } from "../../net/scheduler.ts";
import { Declined, EvmRpc, expectAnswer } from "./evm-rpc.ts";
import type { ServerParts } from "./kind.ts";
import type { RpcCall } from "./node-rpc.ts";
import type { BlockSource, Tip } from "./source.ts";

/** Blocks that a catch-up asks for at once, at most. */
const READ_AHEAD = 16;

const NO_METHOD = -32601;
const UNSUPPORTED =
  /not (supported|available|allowed|whitelisted|implemented)|does not exist|unsupported|unknown method|method not found/i;

const receiptsSchema = z.array(receiptSchema);
const numbered = (height: number): string => `0x${height.toString(16)}`;

/** An EVM node or provider, polled over HTTP. Its scan asks for whole blocks, and names no wallet. */
export class EvmSource implements BlockSource {
  readonly name: string;
  readonly rpc: EvmRpc;
  readonly #parts: ServerParts;
  #hasBlockReceipts = true;
  #tipHeight = 0;
  /** Fetched early for a catch-up, by height. Each is handed out once. */
  #ahead = new Map<number, EvmBlock>();
  #handed: EvmBlock | undefined;
  #stride = READ_AHEAD;

  constructor(parts: ServerParts) {
    this.name = parts.name;
    this.#parts = parts;
    this.rpc = new EvmRpc(parts);
  }

  get tipPeriod(): Millis {
    return this.#parts.gate.pollPeriod;
  }

  get pausedFor(): Millis {
    return this.#parts.gate.pausedFor;
  }

  chainId(): Promise<number> {
    return this.rpc.call(count, "block", "eth_chainId");
  }

  async tip(): Promise<Tip> {
    const head = await this.#head("block", "eth_getBlockByNumber", "latest");
    if (!head) throw new Error("it has no latest block");
    this.#tipHeight = head.number;
    return { hash: head.hash, height: head.number };
  }

  async hashAt(height: number, urgency: Urgency): Promise<string | undefined> {
    if (urgency === "spare") {
      if (!this.#ahead.has(height)) await this.#readAhead(height);
      this.#handed = this.#ahead.get(height);
      this.#ahead.delete(height);
      if (this.#handed) return this.#handed.hash;
    }
    return (await this.#head(urgency, "eth_getBlockByNumber", numbered(height)))?.hash;
  }

  head(hash: string): Promise<Head | undefined> {
    return this.#head("block", "eth_getBlockByHash", hash);
  }

  async block(hash: string, urgency: Urgency): Promise<EvmBlock | undefined> {
    if (this.#handed?.hash === hash) return this.#handed;
    const schema = blockSchema.nullable();
    // Both at once, which saves a round trip between a theft and its alert.
    const [raw, receipts] = await Promise.all([
      this.rpc.call(schema, urgency, "eth_getBlockByHash", hash, true),
      this.#receiptsByBlock([{ hash }], urgency),
    ]);
    return raw ? joinReceipts(raw, receipts ?? (await this.#oneByOne([raw], urgency))) : undefined;
  }

  async checkUp(): Promise<Finding[]> {
    const findings: Finding[] = [{ level: "ok", text: `Its chain id is ${await this.chainId()}.` }];
    if (this.#hasBlockReceipts) return findings;
    const text =
      "It lacks eth_getBlockReceipts, so each transaction costs a call. Use a node that has it, if you can.";
    return [...findings, { level: "warning", text }];
  }

  async #head(urgency: Urgency, method: string, which: string): Promise<Head | undefined> {
    return (await this.rpc.call(headSchema.nullable(), urgency, method, which, false)) ?? undefined;
  }

  /** If it fails, the block is fetched alone, where the failure is counted and told. */
  async #readAhead(from: number): Promise<void> {
    const length = Math.min(this.#stride, this.#tipHeight - from + 1);
    const call = (n: number): RpcCall => ["eth_getBlockByNumber", numbered(from + n), true];
    this.#ahead.clear();
    try {
      const calls = Array.from({ length }, (_, n) => call(n));
      const raws = (await this.rpc.attemptAll(calls, "spare")).map((result) =>
        expectAnswer(blockSchema, "eth_getBlockByNumber", result),
      );
      for (const block of await this.#complete(raws, "spare")) this.#ahead.set(block.number, block);
      this.#stride = Math.min(this.#stride + 1, READ_AHEAD);
    } catch {
      this.#stride = Math.ceil(this.#stride / 2);
    }
  }

  async #complete(blocks: RawBlock[], urgency: Urgency): Promise<EvmBlock[]> {
    const busy = blocks.filter(({ transactions }) => transactions.length > 0);
    const receipts =
      (await this.#receiptsByBlock(busy, urgency)) ?? (await this.#oneByOne(busy, urgency));
    return blocks.map((block) => joinReceipts(block, receipts));
  }

  /** Undefined where that does not work. Null is no empty list: the node has yet to get there. */
  async #receiptsByBlock(
    blocks: { hash: string }[],
    urgency: Urgency,
  ): Promise<Receipt[] | undefined> {
    if (!this.#hasBlockReceipts) return undefined;
    const method = "eth_getBlockReceipts";
    const calls = blocks.map(({ hash }): RpcCall => [method, hash]);
    const results = await this.rpc.attemptAll(calls, urgency);
    const refusal = results.find((result) => result instanceof Declined);
    if (!refusal) return results.flatMap((one) => expectAnswer(receiptsSchema, method, one ?? []));
    this.#hasBlockReceipts = refusal.code !== NO_METHOD && !UNSUPPORTED.test(refusal.message);
    return undefined;
  }

  async #oneByOne(blocks: RawBlock[], urgency: Urgency): Promise<Receipt[]> {
    const method = "eth_getTransactionReceipt";
    const calls = blocks.flatMap(({ transactions }) =>
      transactions.map(({ hash }): RpcCall => [method, hash]),
    );
    const results = await this.rpc.attemptAll(calls, urgency);
    return results.flatMap((one) => expectAnswer(receiptSchema.nullable(), method, one) ?? []);
  }
}
