// Pert's reference describes neither the categories nor the messages, so those are Belfry's.
import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import { matches, typesMatching } from "../../core/delivery/event-types.ts";
import { allow } from "../../core/http/access.ts";
import { expecting, oneOf, text } from "../../core/http/fields.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import type { Server } from "../../core/http/server.ts";
import { type AttemptView, READ, type WebhookView, WRITE } from "../webhooks/index.ts";
import { notFound } from "./errors.ts";
import { dateOf, idField, offsetQuery, optional } from "./fields.ts";
import { idOf, numberOf } from "./ids.ts";

const tags = ["Pert: webhooks"];
const params = z.object({ id: idField });

/** Belfry's events, by category. */
const CATEGORIES = new Map([
  ["transaction", ["spend.*", "deposit.*", "wallet.*"]],
  ["vault", ["guard.*", "approval.*"]],
  ["gas_station", ["gas.*"]],
]);
const NAMES = [...CATEGORIES.keys()];

const eventsOf = (categories: string[]): string[] =>
  categories.flatMap((name) => CATEGORIES.get(name) ?? name);

/** Events that make up no whole category keep their names, so that sending the list back loses none. */
function categoriesOf(events: string[]): string[] {
  const whole = NAMES.filter((name) => eventsOf([name]).every((one) => events.includes(one)));
  return [...whole, ...events.filter((one) => !eventsOf(whole).includes(one))];
}

const category = text(100).refine(
  (given) => typesMatching(eventsOf([given])).length > 0,
  `must be one of ${NAMES.join(", ")}, or a type of Belfry's events`,
);

const url = text(2048).regex(/^https?:\/\//i, "must begin with http:// or https://");

// Not strict, so that a webhook can be read, changed and sent back whole.
const changesBody = z.object(
  {
    url: optional(url),
    categories: optional(z.array(category, expecting("an array")).min(1, "must not be empty")),
    description: z.string(expecting("a string")).trim().nullish(),
    status: optional(oneOf(["active", "inactive"])),
  },
  expecting("a JSON object"),
);

function viewWebhook(webhook: WebhookView): object {
  return {
    id: idOf("webhook", webhook.id),
    url: webhook.url,
    categories: categoriesOf(webhook.events),
    description: webhook.description ?? "",
    status: webhook.status === "active" ? "active" : "inactive",
    created_by: webhook.createdBy ?? undefined,
    created_at: dateOf(webhook.createdAt),
  };
}

function viewAttempt(attempt: AttemptView): object {
  const { id, messageId, event, number, attemptedAt, finishedAt, statusCode, error } = attempt;
  return {
    id: idOf("attempt", id),
    event_id: messageId,
    event_type: event,
    category: NAMES.find((name) => matches(eventsOf([name]), event)),
    attempt_number: number,
    status: error === null ? "success" : "failed",
    response_status_code: statusCode ?? undefined,
    error_message: error ?? undefined,
    created_at: dateOf(attemptedAt),
    completed_at: finishedAt === null ? undefined : dateOf(finishedAt),
  };
}

/** Not a channel of another kind, nor another workspace's, which the tower's owner can see. */
const isShown = (request: FastifyRequest, { kind, workspaceId }: WebhookView): boolean =>
  kind === "webhook" && workspaceId === callerOf(request).workspaceId;

async function webhookOf(request: FastifyRequest & { params: { id: string } }) {
  const [own, path] = [new OwnApi(request), `webhooks/${numberOf("webhook", request.params.id)}`];
  const webhook = await own.get<WebhookView>(path);
  if (!isShown(request, webhook)) throw notFound("webhook");
  return { own, path, webhook };
}

export function addWebhookRoutes(api: Server): void {
  api.get("/api/v1/webhooks", allow(READ, { tags, summary: "List webhooks" }), async (request) => {
    const all = await new OwnApi(request).list<WebhookView>("webhooks", "webhooks");
    return all.filter((webhook) => isShown(request, webhook)).map(viewWebhook);
  });

  api.post(
    "/api/v1/webhooks",
    allow(WRITE, {
      tags,
      summary: "Add a webhook. By default it hears of every category",
      body: changesBody.extend({ url }),
    }),
    async (request) => {
      const [own, { url, categories = NAMES, description, status }] = [
        new OwnApi(request),
        request.body,
      ];
      const fields = { url, events: eventsOf(categories), description: description || null };
      const made = await own.post<WebhookView>("webhooks", fields);
      if (status !== "inactive") return viewWebhook(made);
      return viewWebhook(await own.patch(`webhooks/${made.id}`, { status }));
    },
  );

  api.get(
    "/api/v1/webhooks/categories",
    allow(READ, { tags, summary: "List the categories of events" }),
    async () => NAMES.map((name) => ({ name })),
  );

  api.get(
    "/api/v1/webhooks/signing-key",
    allow("public", { tags, summary: "The key that verifies the `v1a` signatures of this tower" }),
    async (request) => {
      type Key = { algorithm: string; public_key: string };
      const { algorithm, public_key } = await new OwnApi(request).get<Key>("webhooks/signing-key");
      return { algorithm, public_key };
    },
  );

  api.get(
    "/api/v1/webhooks/:id",
    allow(READ, { tags, summary: "Get a webhook", params }),
    async (request) => viewWebhook((await webhookOf(request)).webhook),
  );

  api.put(
    "/api/v1/webhooks/:id",
    allow(WRITE, { tags, summary: "Change the fields given", params, body: changesBody }),
    async (request) => {
      const { own, path } = await webhookOf(request);
      const { url, categories, description, status } = request.body;
      const events = categories && eventsOf(categories);
      const changes = { url, events, status, description: description === "" ? null : description };
      return viewWebhook(await own.patch(path, changes));
    },
  );

  api.delete(
    "/api/v1/webhooks/:id",
    allow(WRITE, { tags, summary: "Delete a webhook and its deliveries", params }),
    async (request, reply) => {
      const { own, path } = await webhookOf(request);
      await own.delete(path);
      return reply.code(204).send();
    },
  );

  api.get(
    "/api/v1/webhooks/:id/deliveries",
    allow(READ, {
      tags,
      summary: "List a webhook's attempts, the newest first",
      params,
      querystring: offsetQuery(50, 100),
    }),
    async (request) => {
      const { own, path } = await webhookOf(request);
      type Attempts = { attempts: AttemptView[]; total: number };
      const { attempts, total } = await own.get<Attempts>(`${path}/attempts`, request.query);
      return { items: attempts.map(viewAttempt), total_count: total, ...request.query };
    },
  );

  api.post(
    "/api/v1/webhooks/:id/replay",
    allow(WRITE, { tags, summary: "Send now all that has failed or awaits a retry", params }),
    async (request) => {
      const { own, path } = await webhookOf(request);
      return { replayed_count: (await own.post<{ replayed: number }>(`${path}/replay`)).replayed };
    },
  );
}
