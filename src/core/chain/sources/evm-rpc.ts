import { z } from "zod";
import { oneLine } from "../../../lib/text.ts";
import { basicAuth, credentialsOf } from "../../net/address.ts";
import { jsonOf, type Reply, TooLargeError } from "../../net/outbound.ts";
import { pacedCall, Throttled } from "../../net/paced-call.ts";
import type { Urgency } from "../../net/scheduler.ts";
import type { ServerParts } from "./kind.ts";
import type { RpcCall } from "./node-rpc.ts";

const MAX_REPLY = 64_000_000;
const LARGEST_BATCH = 100;

/** After so many batches in a row have gone well, a larger one is tried. */
const TRUST_AFTER = 50;

/** How many calls are sent in parallel to a provider that takes only small batches. */
const FEWEST_AT_ONCE = 6;

// Providers use the same codes for different things, so it is their words that tell.
const THROTTLED = /rate.?limit|too many requests|request (rate|limit|count)|throughput|per second/i;
const TOO_MUCH = /batch|too (large|big)|size (limit|exceed)|limit exceeded|timed? ?out/i;

/**
 * Whether a provider's error matches `words`. A revert's text is ignored: any contract can choose
 * it.
 */
function says(words: RegExp, error: { code: number; message: string } | null | undefined): boolean {
  return Boolean(
    error && error.code !== 3 && !/revert/i.test(error.message) && words.test(error.message),
  );
}

const answerSchema = z.object({
  id: z.unknown().optional(),
  result: z.unknown().optional(),
  error: z.object({ code: z.number(), message: z.string() }).nullish(),
});

/** The node answered a call with an error. */
export class Declined extends Error {
  readonly code: number;

  constructor(method: string, code: number, said: string) {
    super(`it refused ${method} (${code}: ${said})`);
    this.code = code;
  }
}

const NO_METHOD = -32601;
const UNSUPPORTED =
  /not (supported|available|allowed|whitelisted|implemented)|does not exist|unsupported|unknown method|method not found/i;

/** A node that has pruned an old state uses much the same words, and has the method all the same. */
const PRUNED = /\b(state|trie|histor)/i;

/** Whether an answer says that the node lacks the method. */
export function isUnsupported(answer: unknown): boolean {
  if (!(answer instanceof Declined)) return false;
  return (
    answer.code === NO_METHOD || (UNSUPPORTED.test(answer.message) && !PRUNED.test(answer.message))
  );
}

export const numbered = (height: number): string => `0x${height.toString(16)}`;

/** Ethereum's JSON-RPC, in batches as large as this provider turns out to take. */
export class EvmRpc {
  readonly #parts: ServerParts;
  #size = LARGEST_BATCH;
  #streak = 0;

  constructor(parts: ServerParts) {
    this.#parts = parts;
  }

  async call<T>(schema: z.ZodType<T>, urgency: Urgency, ...call: RpcCall): Promise<T> {
    const [result] = await this.attemptAll([call], urgency);
    return expectAnswer(schema, call[0], result);
  }

  /** Each call's result, or a `Declined` in its place. Throttling and other trouble throw. */
  async attemptAll(calls: RpcCall[], urgency: Urgency): Promise<unknown[]> {
    const results: unknown[] = [];
    while (results.length < calls.length) {
      const size = this.#size;
      const next = calls.slice(results.length, results.length + Math.max(size, FEWEST_AT_ONCE));
      const batches = Array.from({ length: Math.ceil(next.length / size) }, (_, n) =>
        next.slice(n * size, (n + 1) * size),
      );
      for (const answers of await Promise.all(batches.map((one) => this.#send(one, urgency)))) {
        if (!answers) break;
        results.push(...answers);
      }
    }
    return results;
  }

  /** Undefined when it was too much at once. The next batch is then half the size. */
  async #send(calls: RpcCall[], urgency: Urgency): Promise<unknown[] | undefined> {
    const alone = calls.length === 1;
    const { status, answers } = await this.#post(calls, urgency);
    const results = calls.map(([method], id) => {
      const answer = alone ? answers[0] : answers.find((one) => one.id === id);
      const { error, result } = answer ?? {};
      return error ? new Declined(method, error.code, this.#redacted(error.message)) : result;
    });
    if (alone && results[0] === undefined) throw new Error(explainStatus(status));
    const excessive = (result: unknown): boolean =>
      result === undefined || (result instanceof Declined && says(TOO_MUCH, result));
    if (alone || !results.some(excessive)) {
      if (calls.length >= this.#size && ++this.#streak >= TRUST_AFTER) this.#resize(this.#size * 2);
      return results;
    }
    this.#resize(calls.length / 2);
    return undefined;
  }

  async #post(calls: RpcCall[], urgency: Urgency) {
    const { url, signal } = this.#parts;
    const requests = calls.map(([method, ...params], id) => ({
      jsonrpc: "2.0",
      id,
      method,
      params,
    }));
    const call = {
      url: url.origin + url.pathname + url.search,
      headers: { "content-type": "application/json", ...basicAuth(credentialsOf(url)) },
      body: JSON.stringify(calls.length === 1 ? requests[0] : requests),
      maxBytes: MAX_REPLY,
      signal,
    };
    let answers: z.infer<typeof answerSchema>[] = [];
    // An error may come under any status, 200 included.
    function saysTooFast(reply: Reply): boolean {
      answers = z.array(answerSchema).safeParse([jsonOf(reply)].flat()).data ?? [];
      return answers.some(({ error }) => says(THROTTLED, error));
    }
    try {
      // The same batch would only be throttled again.
      const options = { saysTooFast, triesWhenThrottled: 1 };
      const { status } = await pacedCall(this.#parts, urgency, call, options);
      return { status, answers };
    } catch (error) {
      if (calls.length === 1) throw error;
      if (error instanceof TooLargeError) return { status: 413, answers: [] };
      // Most providers count each call of a batch.
      if (error instanceof Throttled) this.#resize(calls.length / 2);
      throw error;
    }
  }

  #resize(size: number): void {
    this.#size = Math.min(Math.max(Math.floor(size), 1), LARGEST_BATCH);
    this.#streak = 0;
  }

  /** Errors reach the public health page, and a provider may repeat the key that is in our URL. */
  #redacted(said: string): string {
    const { pathname, searchParams } = this.#parts.url;
    const secrets = [...pathname.split("/"), ...searchParams.values()];
    const hidden = secrets
      .filter((secret) => secret.length >= 8)
      .reduce((text, secret) => text.replaceAll(secret, "…"), said);
    return oneLine(hidden, 120);
  }
}

/** A result of the expected shape. A `Declined` in its place is thrown. */
export function expectAnswer<T>(schema: z.ZodType<T>, method: string, result: unknown): T {
  if (result instanceof Declined) throw result;
  const parsed = schema.safeParse(result);
  if (!parsed.success) throw new Error(`its reply to ${method} makes no sense`);
  return parsed.data;
}

function explainStatus(status: number): string {
  if (status === 401 || status === 403)
    return `it refused us (HTTP ${status}). Check the URL's key`;
  return `it answered HTTP ${status}, and not as an EVM node does`;
}
