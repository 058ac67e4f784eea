import { readFile } from "node:fs/promises";
import { z } from "zod";
import { HOUR, type Millis } from "../../base/clock.ts";
import { reasonOf } from "../../base/errors.ts";
import { baseOf, basicAuth, credentialsOf } from "../../net/address.ts";
import { jsonOf, type Outbound, type Reply } from "../../net/outbound.ts";

/** Room for the largest mempool list, or a batch of the largest standard transactions. */
const MAX_REPLY = 96_000_000;

export const RPC_CODE = {
  misc: -1,
  unknown: -5,
  outOfRange: -8,
  warmingUp: -28,
  noMethod: -32601,
  /** Undecodable, missing inputs, against policy, and in a block already. */
  rejected: [-22, -25, -26, -27],
};

const answerSchema = z.object({
  id: z.unknown().optional(),
  result: z.unknown().optional(),
  error: z.object({ code: z.number(), message: z.string() }).nullish(),
});

export type RpcCall = [method: string, ...params: unknown[]];

/** The node understood the call, and said no. */
class RpcError extends Error {
  readonly code: number;
  readonly said: string;

  constructor(method: string, code: number, said: string) {
    super(
      code === RPC_CODE.warmingUp
        ? "the node is still starting up"
        : `the node refused ${method} (${code}: ${said.slice(0, 100)})`,
    );
    this.code = code;
    this.said = said;
  }
}

export interface RpcParts {
  url: URL;
  cookie: string | undefined;
  outbound: Outbound;
  signal: AbortSignal;
}

/** Bitcoin Core's JSON-RPC, in the legacy form that every version speaks. */
export class NodeRpc {
  readonly #parts: RpcParts;
  #credentials: string | undefined;

  constructor(parts: RpcParts) {
    this.#parts = parts;
    this.#credentials = credentialsOf(parts.url);
  }

  /** The result, or the `RpcError` in its place. Trouble with the connection throws. */
  async attempt(...[method, ...params]: RpcCall): Promise<unknown> {
    return resultOf(method, await this.#post({ id: 0, method, params }));
  }

  /** As `attempt`, for many calls in one request. */
  async attemptAll(calls: RpcCall[]): Promise<unknown[]> {
    if (calls.length === 0) return [];
    const answers = await this.#post(
      calls.map(([method, ...params], id) => ({ id, method, params })),
    );
    if (!Array.isArray(answers)) throw new Error("the node's reply to a batch makes no sense");
    const byId = new Map(answers.map((answer) => [answer?.id, answer]));
    return calls.map(([method], id) => resultOf(method, byId.get(id)));
  }

  async call<T>(schema: z.ZodType<T>, ...call: RpcCall): Promise<T> {
    return expectResult(schema, call[0], await this.attempt(...call));
  }

  /** As `attempt`, for a call that may keep the node busy for minutes. */
  async attemptSlow(...[method, ...params]: RpcCall): Promise<unknown> {
    return resultOf(method, await this.#post({ id: 0, method, params }, HOUR));
  }

  async #post(body: unknown, patience?: Millis): Promise<unknown> {
    const { cookie } = this.#parts;
    const send = (): Promise<Reply> => this.#send(JSON.stringify(body), patience);
    let reply = cookie && !this.#credentials ? undefined : await send();
    // The node writes a new cookie each time it starts.
    if (cookie && (!reply || reply.status === 401)) {
      this.#credentials = await readCookie(cookie);
      reply = await send();
    }
    const answer = reply && jsonOf(reply);
    if (typeof answer === "object" && reply?.status !== 401) return answer;
    throw new Error(explainStatus(reply?.status));
  }

  async #send(body: string, patience: Millis | undefined): Promise<Reply> {
    const { url, outbound, signal } = this.#parts;
    const headers = { "content-type": "application/json", ...basicAuth(this.#credentials) };
    try {
      const limits = { maxBytes: MAX_REPLY, patience, signal };
      return await outbound.call({ url: baseOf(url), headers, body, ...limits });
    } catch (error) {
      throw new Error(
        `the node does not answer (${reasonOf(error)}). Is bitcoind running with server=1, and is this its RPC port?`,
      );
    }
  }
}

/** A result of the expected shape. An `RpcError` in its place is thrown. */
export function expectResult<T>(schema: z.ZodType<T>, method: string, result: unknown): T {
  if (result instanceof RpcError) throw result;
  const parsed = schema.safeParse(result);
  if (!parsed.success) throw new Error(`the node's reply to ${method} makes no sense`);
  return parsed.data;
}

export function failedWith(result: unknown, code: number): result is RpcError {
  return result instanceof RpcError && result.code === code;
}

function resultOf(method: string, answer: unknown): unknown {
  const { result, error } = expectResult(answerSchema, method, answer);
  return error ? new RpcError(method, error.code, error.message) : result;
}

async function readCookie(path: string): Promise<string> {
  try {
    return (await readFile(path, "utf8")).trim();
  } catch (error) {
    throw new Error(
      `its cookie file cannot be read (${reasonOf(error)}). Is bitcoind running, and may this user read the file?`,
    );
  }
}

function explainStatus(status: number | undefined): string {
  if (status === 401) {
    return "the node refused our credentials (HTTP 401). Give its user:password@ in the URL, or ?cookie=<file>";
  }
  if (status === 403)
    return "the node forbids this (HTTP 403). Check its rpcallowip and rpcwhitelist";
  if (status === 503) return "the node's work queue is full (HTTP 503). Raise its rpcworkqueue";
  return `it answered HTTP ${status}, and not as a node does. Is this its RPC port?`;
}
