import type { z } from "zod";
import { baseOf, basicAuth, credentialsOf } from "../../net/address.ts";
import type { Urgency } from "../../net/budget.ts";
import { jsonOf, type Reply } from "../../net/outbound.ts";
import type { ServerParts } from "./spec.ts";

export const SMALL_REPLY = 16_384;

/** Requests to an Esplora server, within its budget. */
export class EsploraApi {
  readonly #parts: ServerParts;

  constructor(parts: ServerParts) {
    this.#parts = parts;
  }

  /** Undefined on 404, and on nothing else. */
  async get(path: string, urgency: Urgency, maxBytes = SMALL_REPLY): Promise<Reply | undefined> {
    const reply = await this.#call(path, urgency, maxBytes);
    // mempool.space marks a deprecated route with 203.
    if (reply.status === 200 || reply.status === 203) return reply;
    if (reply.status === 404) return undefined;
    throw unexpected(reply, path);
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

  post(path: string, type: string, body: string): Promise<Reply> {
    return this.#call(path, "live", SMALL_REPLY, { type, body });
  }

  async #call(
    path: string,
    urgency: Urgency,
    maxBytes: number,
    content?: { type: string; body: string },
  ): Promise<Reply> {
    const { url, outbound, budget, signal } = this.#parts;
    await budget.spend(urgency, signal);
    const reply = await outbound.call({
      url: baseOf(url) + path + url.search,
      headers: {
        ...basicAuth(credentialsOf(url)),
        ...(content && { "content-type": content.type }),
      },
      body: content?.body,
      maxBytes,
      signal,
    });
    if (reply.status === 429) {
      budget.refused(reply.retryAfter);
      throw new Error("it is throttling us (HTTP 429)");
    }
    budget.served();
    return reply;
  }
}

/** Errors reach the log and the health page, which must not say what is watched. */
function route(path: string): string {
  return path.replace(/[0-9a-f]{64}/, "…");
}

export function unexpected({ status }: Reply, path: string): Error {
  return new Error(`it answered HTTP ${status} to ${route(path)}`);
}

export function nonsense(path: string): Error {
  return new Error(`its reply to ${route(path)} makes no sense`);
}
