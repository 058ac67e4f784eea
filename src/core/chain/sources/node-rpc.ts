import { readFile } from "node:fs/promises";
import { z } from "zod";
import { fromHex, MalformedError } from "../../../lib/bitcoin/bytes.ts";
import { HOUR } from "../../../lib/clock.ts";
import { reasonOf } from "../../../lib/errors.ts";
import { baseOf, basicAuth, credentialsOf } from "../../net/address.ts";
import { type Call, jsonOf, type Reply } from "../../net/outbound.ts";
import { pacedCall, Throttled } from "../../net/paced-call.ts";
import type { Urgency } from "../../net/scheduler.ts";
import type { ServerParts } from "./kind.ts";
import { notTxids, TxidListScanner } from "./txid-list.ts";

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

type CallOptions = Pick<Call, "patience" | "take">;

export interface RpcParts extends ServerParts {
  cookie: string | undefined;
}

/** Bitcoin Core's JSON-RPC, in the legacy form that every version speaks. */
export class NodeRpc {
  readonly #parts: RpcParts;
  readonly #urgency: Urgency;
  readonly #login: { credentials: string | undefined };

  constructor(
    parts: RpcParts,
    urgency: Urgency = "live",
    login = { credentials: credentialsOf(parts.url) },
  ) {
    this.#parts = parts;
    this.#urgency = urgency;
    this.#login = login;
  }

  /** The same node, for calls that wait in another queue when it throttles. */
  at(urgency: Urgency = "live"): NodeRpc {
    return new NodeRpc(this.#parts, urgency, this.#login);
  }

  /** The result, or the `RpcError` in its place. Trouble with the connection throws. */
  async attempt(...[method, ...params]: RpcCall): Promise<unknown> {
    return resultOf(method, answerOf(await this.#post({ id: 0, method, params })));
  }

  /** As `attempt`, for many calls in one request. */
  async attemptAll(calls: RpcCall[]): Promise<unknown[]> {
    if (calls.length === 0) return [];
    const batch = calls.map(([method, ...params], id) => ({ id, method, params }));
    const answers = answerOf(await this.#post(batch));
    if (!Array.isArray(answers)) throw new Error("the node's reply to a batch makes no sense");
    const byId = new Map(answers.map((answer) => [answer?.id, answer]));
    return calls.map(([method], id) => resultOf(method, byId.get(id)));
  }

  async call<T>(schema: z.ZodType<T>, ...call: RpcCall): Promise<T> {
    return expectResult(schema, call[0], await this.attempt(...call));
  }

  /** As `attempt`, for a call that may keep the node busy for minutes. */
  async attemptSlow(...[method, ...params]: RpcCall): Promise<unknown> {
    const reply = await this.#post({ id: 0, method, params }, { patience: HOUR });
    return resultOf(method, answerOf(reply));
  }

  /** As `attempt`, for a call whose result is a long hex string. That comes back as a Buffer. */
  async attemptHex(...[method, ...params]: RpcCall): Promise<unknown> {
    const scanner = new HexResultScanner();
    const reply = await this.#post({ id: 0, method, params }, { take: scanner.push });
    const { rest, bytes } = scanner.end();
    const result = resultOf(
      method,
      answerOf(reply.status === 200 ? { ...reply, body: rest } : reply),
    );
    return result === "" ? bytes : result;
  }

  /** For a call whose result is a long list of txids. Returns how many bytes it took. */
  async listTxids(method: string, take: (txids: Buffer) => void): Promise<number> {
    const scanner = new TxidListScanner(take);
    const reply = await this.#post({ id: 0, method, params: [] }, { take: scanner.push });
    const answer = answerOf(reply.status === 200 ? { ...reply, body: scanner.end() } : reply);
    if (expectResult(z.array(z.unknown()), method, resultOf(method, answer)).length > 0)
      throw notTxids();
    return reply.wireBytes;
  }

  async #post(body: unknown, options: CallOptions = {}): Promise<Reply> {
    const { cookie } = this.#parts;
    const send = (): Promise<Reply> => this.#send(JSON.stringify(body), options);
    const reply = cookie && !this.#login.credentials ? undefined : await send();
    if (reply && (!cookie || reply.status !== 401)) return reply;
    // The node writes a new cookie each time it starts.
    this.#login.credentials = await readCookie(cookie as string);
    return send();
  }

  async #send(body: string, options: CallOptions): Promise<Reply> {
    const { url, signal } = this.#parts;
    const headers = { "content-type": "application/json", ...basicAuth(this.#login.credentials) };
    try {
      const call = { url: baseOf(url), headers, body, maxBytes: MAX_REPLY, ...options, signal };
      return await pacedCall(this.#parts, this.#urgency, call);
    } catch (error) {
      if (error instanceof Throttled || error instanceof MalformedError) throw error;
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

function answerOf(reply: Reply): unknown {
  const answer = jsonOf(reply);
  if (typeof answer === "object" && reply.status !== 401) return answer;
  throw new Error(explainStatus(reply.status));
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

function explainStatus(status: number): string {
  if (status === 401) {
    return "the node refused our credentials (HTTP 401). Give its user:password@ in the URL, or ?cookie=<file>";
  }
  if (status === 403)
    return "the node forbids this (HTTP 403). Check its rpcallowip and rpcwhitelist";
  if (status === 503) return "the node's work queue is full (HTTP 503). Raise its rpcworkqueue";
  return `it answered HTTP ${status}, and not as a node does. Is this its RPC port?`;
}

const RESULT = /"result"\s*:\s*"/;

/** What a reply may hold besides its result. */
const MAX_REST = 16_384;

/**
 * Decodes the hex string in a JSON-RPC reply as it arrives. Parsing a full block's reply whole would
 * leave eight times the block's size to collect.
 */
export class HexResultScanner {
  readonly #pieces: Buffer[] = [];
  #state: "before" | "inside" | "after" = "before";
  #rest = "";
  /** A digit whose partner is in the next chunk. */
  #half = "";

  readonly push = (chunk: Buffer): void => {
    let text = chunk.toString("latin1");
    if (this.#state === "before") {
      const match = RESULT.exec(this.#rest + text);
      if (match) {
        const start = match.index + match[0].length - this.#rest.length;
        this.#rest += text.slice(0, start);
        text = text.slice(start);
        this.#state = "inside";
      }
    }
    if (this.#state === "inside") {
      const quote = text.indexOf('"');
      const digits = this.#half + (quote < 0 ? text : text.slice(0, quote));
      const cut = quote < 0 ? digits.length - (digits.length % 2) : digits.length;
      this.#pieces.push(fromHex(digits.slice(0, cut)));
      this.#half = digits.slice(cut);
      if (quote < 0) return;
      text = text.slice(quote);
      this.#state = "after";
    }
    this.#rest += text;
    if (this.#rest.length > MAX_REST) throw new Error("its reply holds more than a result");
  };

  /** `rest` is the reply with "" for its result. The caller has to check that. */
  end(): { rest: Buffer; bytes: Buffer } {
    return { rest: Buffer.from(this.#rest, "latin1"), bytes: Buffer.concat(this.#pieces) };
  }
}
