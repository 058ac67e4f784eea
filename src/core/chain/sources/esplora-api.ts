import type { z } from "zod";
import { baseOf, basicAuth, credentialsOf } from "../../net/address.ts";
import { type Call, jsonOf, type Reply } from "../../net/outbound.ts";
import { pacedCall } from "../../net/paced-call.ts";
import type { Urgency } from "../../net/scheduler.ts";
import type { ServerParts } from "./kind.ts";

export const SMALL_REPLY = 16_384;

type Extras = Pick<Call, "body" | "headers" | "take">;

/** Requests to an Esplora server, each in its turn. */
export class EsploraApi {
  readonly #parts: ServerParts;

  constructor(parts: ServerParts) {
    this.#parts = parts;
  }

  /** Undefined when the server has no such thing, and on nothing else. */
  async get(
    path: string,
    urgency: Urgency,
    maxBytes = SMALL_REPLY,
    take?: Call["take"],
  ): Promise<Reply | undefined> {
    const reply = await this.#call(path, urgency, maxBytes, { take });
    // mempool.space marks a deprecated route with 203.
    if (reply.status === 200 || reply.status === 203) return reply;
    // mempool's backend answers 405 for an index that it lacks.
    if (reply.status === 404 || (reply.status === 405 && path.startsWith("/scripthash/")))
      return undefined;
    throw new UnexpectedStatus(reply, path);
  }

  async json<T>(
    path: string,
    schema: z.ZodType<T>,
    urgency: Urgency = "spare",
    maxBytes = SMALL_REPLY,
  ): Promise<T | undefined> {
    const reply = await this.get(path, urgency, maxBytes);
    if (!reply) return undefined;
    const parsed = schema.safeParse(jsonOf(reply));
    if (!parsed.success) throw nonsense(path);
    return parsed.data;
  }

  post(path: string, type: string, body: string, urgency: Urgency): Promise<Reply> {
    return this.#call(path, urgency, SMALL_REPLY, { body, headers: { "content-type": type } });
  }

  #call(path: string, urgency: Urgency, maxBytes: number, extras: Extras): Promise<Reply> {
    const { url, signal } = this.#parts;
    const query = path.includes("?") ? url.search.replace("?", "&") : url.search;
    return pacedCall(this.#parts, urgency, {
      ...extras,
      url: baseOf(url) + path + query,
      headers: { ...basicAuth(credentialsOf(url)), ...extras.headers },
      maxBytes,
      signal,
    });
  }
}

/** Errors reach the log and the health page, which must not say what is watched. */
function route(path: string): string {
  return path.replace(/[0-9a-f]{64}/g, "…");
}

export class UnexpectedStatus extends Error {
  readonly status: number;

  constructor({ status }: Reply, path: string) {
    super(`it answered HTTP ${status} to ${route(path)}`);
    this.status = status;
  }
}

export function nonsense(path: string): Error {
  return new Error(`its reply to ${route(path)} makes no sense`);
}
