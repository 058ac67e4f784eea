import { z } from "zod";
import { type Caller, callerOf } from "../../core/accounts/index.ts";
import type { EndpointSender } from "../../core/delivery/endpoint-sender.ts";
import { type Endpoint, messagesOf, setState } from "../../core/delivery/endpoints.ts";
import { EVENT_TYPES, OPEN_TYPES } from "../../core/delivery/event-types.ts";
import { messageOf } from "../../core/delivery/fan-out.ts";
import { type Message, queue } from "../../core/delivery/messages.ts";
import { simulated } from "../../core/delivery/simulation.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, expecting, idParams, numeral, oneOf, time } from "../../core/http/fields.ts";
import { pageFields, pageQuery, readPage } from "../../core/http/paging.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { type Db, type Tx, takeLock } from "../../core/store/store.ts";
import { MINUTE, type Millis, SECOND } from "../../lib/clock.ts";
import { deliveryView, type ViewParts, viewDelivery, viewWebhook } from "./views.ts";
import { READ, tags, usableWebhook, visibleWebhook, WRITE, walletFilterOf } from "./webhooks.ts";

const SIMULATIONS_A_MINUTE = 10;
const DOUBLE_CLICK: Millis = 2 * SECOND;

export interface DeliveryParts extends ViewParts {
  endpointSender: EndpointSender;
}

const attemptView = z.object({
  id: z.int(),
  deliveryId: z.int(),
  messageId: z.string().describe("Its `webhook-id`"),
  event: z.string(),
  number: z.int().describe("1 for a delivery's first attempt"),
  attemptedAt: time,
  finishedAt: time.nullable(),
  statusCode: z.int().nullable(),
  error: z.string().nullable().describe("Null if it arrived"),
});
export type AttemptView = z.infer<typeof attemptView>;

const replayed = { 200: z.object({ replayed: z.int() }) };

/**
 * The owner's endpoints also get other workspaces' events, which the owner's members may not see.
 */
function selectVisibleMessages(db: Db, { visibility }: Caller) {
  const all = db.selectFrom("messages").selectAll();
  if (visibility === "all") return all;
  const own = db.selectFrom("endpoints").select("id").where("workspace_id", "=", visibility);
  return all
    .where("endpoint_id", "in", own)
    .where((eb) => eb.or([eb("workspace_id", "=", visibility), eb("type", "in", OPEN_TYPES)]));
}

async function visibleMessage(db: Db, caller: Caller, id: number): Promise<Message> {
  const message = await selectVisibleMessages(db, caller).where("id", "=", id).executeTakeFirst();
  if (message) return message;
  throw new Refusal(404, "There is no such delivery.");
}

export function addDeliveryRoutes(api: Server, parts: DeliveryParts): void {
  const { store, clock, audit, endpointSender } = parts;

  async function replay(tx: Tx, caller: Caller, endpoint: Endpoint, ids: number[]) {
    if (endpoint.state === "inactive")
      throw new Refusal(409, "The webhook is inactive. Resume it first.");
    await setState(tx, endpoint.id, { state: "active", now: clock.now() });
    await queue(tx, ids, clock.now());
    await audit.record(tx, caller, "webhook.replayed", {
      webhookId: endpoint.id,
      count: ids.length,
    });
    return { replayed: ids.length };
  }

  api.get(
    "/api/deliveries",
    allow(READ, {
      tags,
      summary: "List deliveries, the newest first",
      querystring: pageQuery(25, 200).extend({
        wallet: z.string().optional(),
        webhookId: numeral(0).optional(),
        status: oneOf(["delivered", "failed", "pending"])
          .optional()
          .describe("What has not been tried yet is `pending`, and is listed only when asked for"),
      }),
      response: { 200: z.object({ deliveries: z.array(deliveryView), ...pageFields }) },
    }),
    async (request) => {
      const caller = callerOf(request);
      const { webhookId, status } = request.query;
      const wallet = await walletFilterOf(parts, caller, request.query.wallet);
      let query = selectVisibleMessages(store.db, caller).where(
        "tried_at",
        status === "pending" ? "is" : "is not",
        null,
      );
      if (webhookId !== undefined) query = query.where("endpoint_id", "=", webhookId);
      if (status) query = query.where("state", status === "delivered" ? "=" : "!=", "delivered");
      if (wallet) query = query.where("wallet", "=", wallet);
      const [rows, page] = await readPage(query, request.query);
      const ids = [0, ...rows.map((row) => row.endpoint_id)];
      const endpoints = await store.db
        .selectFrom("endpoints")
        .selectAll()
        .where("id", "in", ids)
        .execute();
      const urls = new Map(endpoints.map((one) => [one.id, viewWebhook(parts, caller, one).url]));
      const deliveries = rows.map((row) => viewDelivery(row, urls.get(row.endpoint_id) ?? ""));
      return { deliveries, ...page };
    },
  );

  api.get(
    "/api/deliveries/:id/attempts",
    allow(READ, {
      tags,
      summary: "List a delivery's attempts, the oldest first",
      params: idParams,
      response: {
        200: z.object({
          deliveryId: z.int(),
          attempts: z.array(
            z.object({
              attemptedAt: time,
              statusCode: z.int().nullable(),
              error: z.string().nullable(),
            }),
          ),
        }),
      },
    }),
    async (request) => {
      const { id } = await visibleMessage(store.db, callerOf(request), request.params.id);
      const attempts = await store.db
        .selectFrom("attempts")
        .select(["at as attemptedAt", "status_code as statusCode", "error"])
        .where("message_id", "=", id)
        .orderBy("id")
        .execute();
      return { deliveryId: id, attempts };
    },
  );

  api.get(
    "/api/webhooks/:id/attempts",
    allow(READ, {
      tags,
      summary: "List the attempts of all of a webhook's deliveries, the newest first",
      params: idParams,
      querystring: pageQuery(50, 200).extend({
        offset: numeral(0).default(0).describe("How many to skip"),
      }),
      response: {
        200: z.object({ attempts: z.array(attemptView), total: z.int(), ...pageFields }),
      },
    }),
    async (request) => {
      const caller = callerOf(request);
      const { id } = await visibleWebhook(store.db, caller, request.params.id);
      const messages = selectVisibleMessages(store.db, caller).where("endpoint_id", "=", id);
      const all = store.db
        .selectFrom("attempts")
        .innerJoin(messages.as("message"), "message.id", "attempts.message_id");
      const { total } = await all
        .select((eb) => eb.fn.countAll<number>().as("total"))
        .executeTakeFirstOrThrow();
      const described = all
        .select(["attempts.id", "message.id as deliveryId", "uid as messageId", "type as event"])
        .select(["attempts.at as attemptedAt", "finished_at as finishedAt"])
        .select(["status_code as statusCode", "attempts.error"])
        .select((eb) =>
          eb
            .selectFrom("attempts as earlier")
            .select(eb.fn.countAll<number>().as("count"))
            .whereRef("earlier.message_id", "=", "attempts.message_id")
            .whereRef("earlier.id", "<=", "attempts.id")
            .as("number"),
        )
        .$narrowType<{ number: number }>()
        .offset(request.query.offset);
      const [attempts, page] = await readPage(described, request.query, "attempts.id");
      return { attempts, total, ...page };
    },
  );

  api.post(
    "/api/deliveries/:id/replay",
    allow(WRITE, {
      tags,
      summary: "Send a delivery again, under the same id. It ends a suspension",
      params: idParams,
      response: replayed,
    }),
    (request) =>
      store.write(async (tx) => {
        const caller = callerOf(request);
        await takeLock(tx, "events");
        const message = await visibleMessage(tx.db, caller, request.params.id);
        const endpoint = await usableWebhook(tx.db, caller, message.endpoint_id);
        if (message.state === "held") throw new Refusal(409, "It is waiting for confirmations.");
        if (message.simulation) throw new Refusal(409, "A test is not replayed. Send another.");
        // A second click comes while the first is on its way, or just after it.
        const isReplay = message.queued_at !== message.at && message.state !== "failed";
        const isRepeat =
          isReplay &&
          (message.tries === 0 ||
            (message.state === "delivered" && clock.now() - message.queued_at < DOUBLE_CLICK));
        return isRepeat ? { replayed: 0 } : replay(tx, caller, endpoint, [message.id]);
      }),
  );

  api.post(
    "/api/webhooks/:id/replay",
    allow(WRITE, {
      tags,
      summary: "Send now all that has failed or awaits a retry. It ends a suspension",
      params: idParams,
      body: bodyOf({ since: z.int(expecting("a time in milliseconds")).optional() }),
      response: replayed,
    }),
    (request) =>
      store.write(async (tx) => {
        const caller = callerOf(request);
        const endpoint = await usableWebhook(tx.db, caller, request.params.id);
        const { since } = request.body;
        const undelivered = await messagesOf(tx.db, endpoint.id, ["failed", "pending"], since);
        return replay(tx, caller, endpoint, undelivered);
      }),
  );

  api.post(
    "/api/webhooks/:id/simulate",
    allow(WRITE, {
      tags,
      summary: "Send a made-up event now, once, and tell how that went",
      params: idParams,
      body: bodyOf({
        event: oneOf(EVENT_TYPES).default("webhook.test"),
        data: z
          .record(z.string(), z.unknown(), expecting("a JSON object"))
          .optional()
          .describe("In place of the made-up data. Only for a webhook with a `format`"),
      }),
      response: { 200: deliveryView },
    }),
    async (request) => {
      const caller = callerOf(request);
      const endpoint = await usableWebhook(store.db, caller, request.params.id);
      const { data } = request.body;
      if (data && !endpoint.format) throw new Refusal(400, "data: this webhook has no format");
      const event = {
        ...simulated(request.body.event, clock.now()),
        ...(data && { data }),
        workspaceId: endpoint.workspace_id,
      };
      const message = await store.write(async (tx) => {
        await audit.record(tx, caller, "webhook.simulated", { webhookId: endpoint.id });
        const recent = await tx.db
          .selectFrom("audit_log")
          .select("at")
          .where("workspace_id", "=", caller.workspaceId)
          .where("action", "=", "webhook.simulated")
          .where("at", ">", clock.now() - MINUTE)
          .execute();
        if (caller.visibility !== "all" && recent.length > SIMULATIONS_A_MINUTE) {
          const message = `A workspace may send ${SIMULATIONS_A_MINUTE} tests a minute.`;
          throw new Refusal(429, message, { retryAfter: MINUTE });
        }
        // A test is never retried. Storing it as failed keeps it out of the outbox after a crash.
        const row = { ...messageOf(event, endpoint), simulation: 1, state: "failed" } as const;
        return tx.db.insertInto("messages").values(row).returningAll().executeTakeFirstOrThrow();
      });
      await endpointSender.send(message, endpoint);
      const current = await visibleWebhook(store.db, caller, endpoint.id);
      const { url } = viewWebhook(parts, caller, current);
      return viewDelivery(await visibleMessage(store.db, caller, message.id), url);
    },
  );
}
