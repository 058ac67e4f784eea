import { once } from "node:events";
import type { OutgoingHttpHeaders } from "node:http";
import type { FastifyReply, FastifyRequest } from "fastify";
import { z } from "zod";
import { type AccountParts, callerOf, checkAccess } from "../../core/accounts/index.ts";
import { eventView } from "../../core/delivery/event.ts";
import { typesMatching } from "../../core/delivery/event-types.ts";
import { cursorRange, type EventQuery, eventsAfter } from "../../core/delivery/events.ts";
import { allow } from "../../core/http/access.ts";
import { numeral } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import type { Runtime } from "../../core/scheduler/loop.ts";
import { type Millis, SECOND, sleep } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";

const STREAMS_PER_ACCOUNT = 20;

/** A stream polls this often: a notification can be lost, and proxies close idle connections. */
const HEARTBEAT: Millis = 5 * SECOND;

const READ = { role: "viewer", scope: "events:read" } as const;

const querystring = z.object({
  after: numeral(0).optional().describe("A cursor, or an event's id"),
  limit: numeral(1, 1000).default(100),
  types: z
    .string()
    .refine(
      (given) => given.split(",").every((pattern) => typesMatching([pattern]).length > 0),
      "must be event types or families such as vault.*, separated by commas",
    )
    .optional(),
});

type Request = FastifyRequest & { query: z.infer<typeof querystring> };

export function addEventRoutes(api: Server, parts: AccountParts & Runtime): void {
  const { store, clock, log } = parts;
  const streams = new Map<number, number>();

  /** Refuses a cursor from which events would be silently skipped. */
  async function queryOf(
    { query, headers }: Request,
    start: "first" | "last",
  ): Promise<EventQuery> {
    const resumed = headers["last-event-id"];
    const range = await cursorRange(store.db);
    const after = resumed ? numeral(0).safeParse(resumed).data : (query.after ?? range[start]);
    if (after === undefined) throw new Refusal(400, "Last-Event-ID: must be an event's id");
    if (after > range.last || (after > 0 && after < range.first)) {
      const problem =
        after > range.last ? "is ahead of this tower" : "is older than the events kept";
      const message = `after: ${problem}. Start again from 0`;
      throw new Refusal(410, message, { code: "CURSOR_GONE" });
    }
    const types = query.types ? typesMatching(query.types.split(",")) : undefined;
    return { after, limit: query.limit, types };
  }

  async function stream(request: Request, reply: FastifyReply): Promise<void> {
    const query = await queryOf(request, "last");
    const { id } = callerOf(request).account;
    const count = (change: number): unknown => streams.set(id, (streams.get(id) ?? 0) + change);
    if ((streams.get(id) ?? 0) >= STREAMS_PER_ACCOUNT) {
      throw new Refusal(429, `An account may have ${STREAMS_PER_ACCOUNT} streams open.`);
    }
    count(1);
    const closed = new AbortController();
    const end = (): void => closed.abort();
    parts.signal.addEventListener("abort", end, { signal: closed.signal });
    if (parts.signal.aborted || request.socket.destroyed) end();
    reply
      .hijack()
      .raw.on("close", end)
      .writeHead(200, {
        ...(reply.getHeaders() as OutgoingHttpHeaders),
        "content-type": "text/event-stream",
        "x-accel-buffering": "no",
        connection: "close",
      });
    try {
      await sendEvents(request, reply, query, closed.signal);
    } catch (error) {
      // The client reconnects with its last id, and gets the error in that reply.
      log.debug(`An event stream ended: ${reasonOf(error)}.`);
    }
    count(-1);
    end();
    reply.raw.end();
  }

  async function sendEvents(
    request: Request,
    { raw }: FastifyReply,
    query: EventQuery,
    signal: AbortSignal,
  ): Promise<void> {
    let wakeUp = new AbortController();
    store.on("events", signal, () => wakeUp.abort());
    signal.addEventListener("abort", () => wakeUp.abort());
    raw.write(`retry: 2000\nid: ${query.after}\n\n`);
    for (let { after } = query; !signal.aborted; ) {
      wakeUp = new AbortController();
      const page = await eventsAfter(store.db, callerOf(request).visibility, { ...query, after });
      await checkAccess(request, parts);
      const frames = page.events.map(
        (event) => `id: ${event.id}\nevent: ${event.type}\ndata: ${JSON.stringify(event)}\n\n`,
      );
      after = page.cursor;
      if (!raw.write(frames.join("") || ":\n\n")) await once(raw, "drain", { signal });
      if (!page.hasMore) await sleep(clock, HEARTBEAT, wakeUp.signal);
    }
  }

  api.get(
    "/api/events",
    {
      ...allow(READ, {
        tags: ["Events"],
        summary: "Read events in order, from the oldest or from a cursor",
        description: "With `Accept: text/event-stream` it is the same as `/api/events/stream`.",
        querystring,
        response: {
          200: z.object({ events: z.array(eventView), cursor: z.int(), hasMore: z.boolean() }),
        },
      }),
      exposeHeadRoute: false,
    },
    async (request, reply) => {
      if (request.headers.accept?.includes("text/event-stream")) {
        await stream(request, reply);
        return reply;
      }
      return eventsAfter(store.db, callerOf(request).visibility, await queryOf(request, "first"));
    },
  );

  api.get(
    "/api/events/stream",
    {
      ...allow(READ, {
        tags: ["Events"],
        summary: "Follow events as server-sent events, from now, a cursor or `Last-Event-ID`",
        querystring,
      }),
      exposeHeadRoute: false,
    },
    stream,
  );
}
