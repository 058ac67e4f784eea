import type { z } from "zod";
import { type Millis, SECOND } from "../../lib/clock.ts";
import { reasonOf, Unanswered } from "../../lib/errors.ts";
import type { Store } from "../store/store.ts";
import { EvmProtocol } from "./follow/evm-protocol.ts";
import type { EvmSource } from "./sources/evm.ts";
import type { RpcCall } from "./sources/node-rpc.ts";

/**
 * A provider that has paused us for longer is skipped: the caller is waiting, and another may
 * answer.
 */
const LONGEST_PAUSE: Millis = 10 * SECOND;

/**
 * Queries an EVM chain for API requests. It works on any instance, independently of the follower.
 */
export class EvmClient {
  readonly name: string;
  readonly #sources: EvmSource[];
  readonly #protocol: EvmProtocol;
  readonly #identified = new Set<EvmSource>();

  constructor(name: string, sources: EvmSource[], store?: Store) {
    this.name = name;
    this.#sources = sources;
    this.#protocol = new EvmProtocol(name, store);
  }

  chainId(): Promise<number> {
    return this.ask(async () => this.#protocol.chainId as number);
  }

  /** One call, on the spare part of a source's budget. */
  call<T>(schema: z.ZodType<T>, ...call: RpcCall): Promise<T> {
    return this.ask(({ rpc }) => rpc.call(schema, "spare", ...call));
  }

  /** The first answer. It is undefined only if every source says so. */
  async ask<T>(question: (source: EvmSource) => Promise<T>): Promise<T> {
    let failure: string | undefined;
    for (const source of this.#sources) {
      try {
        if (source.pausedFor > LONGEST_PAUSE) throw new Error("it is throttling us");
        if (!this.#identified.has(source)) await this.#protocol.identify(source);
        this.#identified.add(source);
        const answer = await question(source);
        if (answer !== undefined) return answer;
      } catch (error) {
        this.#identified.delete(source);
        failure = `${source.name}: ${reasonOf(error)}`;
      }
    }
    if (failure) throw new Unanswered(`The ${this.name} chain cannot be asked (${failure}).`);
    return undefined as T;
  }
}
