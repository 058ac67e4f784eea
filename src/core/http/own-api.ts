// Lets a route call the tower's other routes, as its own caller and without a connection. BitGo's
// and Pert's routes work only through this, so every role, scope and rule of `/api` holds for them.
import { randomBytes } from "node:crypto";
import type { FastifyRequest } from "fastify";
import { SECOND } from "../../lib/clock.ts";
import { Refusal } from "./refusal.ts";

const TICKET_HEADER = "x-belfry-outer-request";

/** By a random ticket that never leaves the process, and lasts for one inner request. */
const outerRequests = new Map<string, FastifyRequest>();

/** The request on whose behalf this one is made, if it came through `OwnApi`. */
export function outerRequestOf({ headers }: FastifyRequest): FastifyRequest | undefined {
  const ticket = headers[TICKET_HEADER];
  return typeof ticket === "string" ? outerRequests.get(ticket) : undefined;
}

type Method = "GET" | "POST" | "PUT" | "PATCH" | "DELETE";
type Query = Record<string, string | number | boolean | undefined>;
type Headers = Record<string, string>;

/** Paths are relative to `/api/`. A refusal is thrown again as it came, with its code and fields. */
export class OwnApi {
  readonly #outer: FastifyRequest;
  readonly #headers: Headers;

  constructor(outer: FastifyRequest, headers: Headers = {}) {
    this.#outer = outer;
    this.#headers = headers;
  }

  /** With more headers: an idempotency key, say, or the credential that a public route has made. */
  with(headers: Headers): OwnApi {
    return new OwnApi(this.#outer, { ...this.#headers, ...headers });
  }

  async call<Reply>(
    method: Method,
    path: string,
    body?: object,
  ): Promise<{ status: number; body: Reply }> {
    const { server, id, ip } = this.#outer;
    const ticket = randomBytes(24).toString("hex");
    outerRequests.set(ticket, this.#outer);
    const reply = await server
      .inject({
        method,
        url: `/api/${path}`,
        remoteAddress: ip,
        headers: { ...this.#headers, "x-request-id": id, [TICKET_HEADER]: ticket },
        ...(body && { payload: body }),
      })
      .finally(() => outerRequests.delete(ticket));
    if (reply.statusCode < 400) return { status: reply.statusCode, body: reply.json() };
    const {
      error,
      code,
      requestId: _,
      ...fields
    } = reply.json<{ error: string; code: string; requestId: string }>();
    const seconds = Number(reply.headers["retry-after"] ?? 0);
    throw new Refusal(reply.statusCode, error, { code, fields, retryAfter: seconds * SECOND });
  }

  async get<Reply>(path: string, query: Query = {}): Promise<Reply> {
    const search = new URLSearchParams();
    for (const [name, value] of Object.entries(query)) {
      if (value !== undefined) search.set(name, String(value));
    }
    return (await this.call<Reply>("GET", `${path}?${search}`)).body;
  }

  /** Every item of a paged list, the newest first. `field` is where the reply has them. */
  async list<Item>(path: string, field: string, query: Query = {}): Promise<Item[]> {
    const items: Item[] = [];
    let cursor: number | undefined;
    do {
      type Page = Record<string, Item[]> & { nextCursor?: number | null };
      const page: Page = await this.get<Page>(path, { ...query, cursor });
      items.push(...(page[field] ?? []));
      cursor = page.nextCursor ?? undefined;
    } while (cursor !== undefined);
    return items;
  }

  async post<Reply>(path: string, body: object = {}): Promise<Reply> {
    return (await this.call<Reply>("POST", path, body)).body;
  }

  async put<Reply>(path: string, body: object): Promise<Reply> {
    return (await this.call<Reply>("PUT", path, body)).body;
  }

  async patch<Reply>(path: string, body: object): Promise<Reply> {
    return (await this.call<Reply>("PATCH", path, body)).body;
  }

  async delete<Reply>(path: string): Promise<Reply> {
    return (await this.call<Reply>("DELETE", path)).body;
  }
}
