import { z } from "zod";
import { DAY, type Millis, SECOND } from "../../../lib/clock.ts";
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
import type { EvmOptions } from "./evm-options.ts";
import { blockTimeBetween, callsPerDay, EvmPace } from "./evm-pace.ts";
import { Declined, EvmRpc, expectAnswer, isUnsupported, numbered } from "./evm-rpc.ts";
import { EvmTracer } from "./evm-tracer.ts";
import type { ServerParts } from "./kind.ts";
import type { RpcCall } from "./node-rpc.ts";
import type { BlockSource, Tip } from "./source.ts";

/** Blocks that a catch-up asks for at once, at most. */
const READ_AHEAD = 16;

/** The doctor measures the block time over so many blocks. */
const PACE_SPAN = 100;

const receiptsSchema = z.array(receiptSchema);
const figure = (number: number): string =>
  number.toLocaleString("en", { maximumFractionDigits: 2 });

/** An EVM node or provider, polled over HTTP. Its scan asks for whole blocks, and names no wallet. */
export class EvmSource implements BlockSource {
  readonly name: string;
  readonly rpc: EvmRpc;
  /** Set in light mode. */
  readonly sampleEvery: Millis | undefined;
  readonly #parts: ServerParts;
  readonly #tracer: EvmTracer | undefined;
  readonly #pace = new EvmPace();
  #hasBlockReceipts = true;
  #tipHeight = 0;
  /** Fetched early for a catch-up, by height. Each is handed out once. */
  #ahead = new Map<number, EvmBlock>();
  #handed: EvmBlock | undefined;
  #stride = READ_AHEAD;

  constructor(parts: ServerParts, { traces, sampleEvery }: EvmOptions = { traces: true }) {
    this.sampleEvery = sampleEvery;
    this.#tracer = traces ? new EvmTracer(parts) : undefined;
    this.name = parts.name;
    this.#parts = parts;
    this.rpc = new EvmRpc(parts);
  }

  get tipPeriod(): Millis {
    return Math.max(this.sampleEvery ?? this.#pace.period, this.#parts.gate.pollPeriod);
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
    this.#pace.saw(head);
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
    if (!raw) return undefined;
    const block = joinReceipts(raw, receipts ?? (await this.#oneByOne([raw], urgency)));
    await this.#tracer?.trace([block], urgency);
    return block;
  }

  async checkUp(): Promise<Finding[]> {
    const ok = (text: string): Finding => ({ level: "ok", text });
    const findings = [ok(`Its chain id is ${await this.chainId()}.`)];
    if (this.sampleEvery) {
      const rounds = Math.round(DAY / this.sampleEvery);
      const text = `In light mode only cold wallets' balances are watched. A day takes ${figure(2 * rounds)} calls, as many again for each cold wallet, and ${figure(rounds)} for each of its tokens.`;
      return [...findings, { level: "warning", text }];
    }
    const tip = await this.tip();
    const latest = await this.block(tip.hash, "block");
    if (!this.#hasBlockReceipts) {
      const text =
        "It lacks eth_getBlockReceipts, so each transaction costs a call. Use a node that has it, if you can.";
      findings.push({ level: "warning", text });
    }
    if (!latest) return findings;
    const traced = latest.traced === true;
    findings.push(
      ok(
        traced
          ? "It gives traces, so ETH that contracts move is seen."
          : "It gives no traces, so cold wallets' balances are compared instead.",
      ),
    );
    const from = numbered(Math.max(tip.height - PACE_SPAN, 1));
    const earlier = await this.#head("block", "eth_getBlockByNumber", from);
    if (!earlier || earlier.number >= latest.number) return findings;
    const blockTime = blockTimeBetween(earlier, latest);
    const more = traced ? "" : ", and one more a block for each cold wallet";
    const cost = `At a block every ${figure(blockTime / SECOND)} s, a day takes up to ${figure(callsPerDay(blockTime, traced))} calls${more}. For a free tier, add ?mode=light to the URL.`;
    return [...findings, ok(cost)];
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
    const whole = blocks.map((block) => joinReceipts(block, receipts));
    await this.#tracer?.trace(whole, urgency);
    return whole;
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
    this.#hasBlockReceipts = !isUnsupported(refusal);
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
