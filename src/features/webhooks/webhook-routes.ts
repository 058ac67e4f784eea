import { z } from "zod";
import { type Caller, callerOf } from "../../core/accounts/index.ts";
import type { Ringer } from "../../core/alerts/reminding.ts";
import { newWebhookSecret } from "../../core/delivery/channels/signatures.ts";
import { removeEndpoint, setState } from "../../core/delivery/endpoints.ts";
import { EVENT_KINDS, EVENT_TYPES, hears, typesMatching } from "../../core/delivery/event-types.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, deleted, expecting, idParams, oneOf, text } from "../../core/http/fields.ts";
import { pageFields, pageQuery, readPage } from "../../core/http/paging.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { takeTurn } from "../../core/store/store.ts";
import { bindingFields, bindingOf, filterOf } from "./binding.ts";
import { notifyBeforeRemoval } from "./farewell.ts";
import { editableWebhook, READ, tags, visibleWebhook, WRITE } from "./lookup.ts";
import { acceptTarget, type TargetParts } from "./targets.ts";
import { eventPatternsOf, type ViewParts, viewWebhook, webhookView } from "./views.ts";

const MAX_WEBHOOKS = 50;
/** By these a theft from a guarded wallet shows. */
const GUARDING = ["wallet.alert", "spend.denied", "spend.signed"] as const;

export interface WebhookParts extends ViewParts, TargetParts {
  publicUrl(): string;
  ringOpen: Ringer;
}

const pattern = text(100).refine(
  (given) => typesMatching([given]).length > 0,
  "must be a type from /api/webhooks/categories, a family such as vault.*, or *",
);

const fields = {
  url: text(2048).describe("`http(s)://`, `ntfy://`, `telegram://` or `mailto:`"),
  events: z
    .array(pattern, expecting("an array"))
    .min(1, "must not be empty")
    .max(100, "is too long")
    .optional(),
  confirmations: z
    .int(expecting("a whole number"))
    .min(0, "must not be negative")
    .max(1000, "must be at most 1000")
    .optional()
    .describe(
      "Holds the `.confirmed` events and `high_value_transaction` back until this deep. It never delays an alert",
    ),
  description: text(200).nullish(),
  ...bindingFields,
};

const changesBody = bodyOf({ ...fields, status: oneOf(["active", "inactive"]) }).partial();

export function addWebhookRoutes(api: Server, parts: WebhookParts): void {
  const { store, secret, clock, audit, ringOpen } = parts;

  api.post(
    "/api/webhooks",
    allow(WRITE, {
      tags,
      summary: "Add a webhook, or any other channel",
      body: bodyOf(fields),
      response: {
        201: webhookView.extend({ secret: z.string().describe("Shown only this once") }),
      },
    }),
    async (request, reply) => {
      const caller = callerOf(request);
      const {
        url,
        events = ["high_value_transaction"],
        confirmations = 0,
        description = null,
      } = request.body;
      const trusted = caller.visibility === "all";
      const target = await acceptTarget(parts, url, trusted);
      const binding = await bindingOf(parts, caller, request.body);
      const signing = newWebhookSecret();
      const endpoint = await store.write(async (tx) => {
        await takeTurn(tx, "events");
        const own = tx.db.selectFrom("endpoints").where("workspace_id", "=", caller.workspaceId);
        if (!trusted && (await own.select("id").execute()).length >= MAX_WEBHOOKS) {
          throw new Refusal(
            409,
            `A workspace may have ${MAX_WEBHOOKS} webhooks. Delete one first.`,
          );
        }
        const endpoint = await tx.db
          .insertInto("endpoints")
          .values({
            origin: "api",
            workspace_id: caller.workspaceId,
            trusted: trusted ? 1 : 0,
            kind: target.kind,
            url_sealed: secret.seal(url),
            description,
            contact: caller.account.email,
            events: JSON.stringify([...new Set(events)]),
            confirmations,
            ...binding,
            state: "active",
            secret_sealed: secret.seal(signing),
            created_at: clock.now(),
          })
          .returningAll()
          .executeTakeFirstOrThrow();
        const details = {
          webhookId: endpoint.id,
          target: target.label,
          events,
          ...(binding.wallet && binding),
        };
        await audit.record(tx, caller, "webhook.created", details);
        await ringOpen(tx, [endpoint.id], clock.now(), caller.visibility);
        return endpoint;
      });
      return reply.code(201).send({ ...viewWebhook(parts, caller, endpoint), secret: signing });
    },
  );

  api.get(
    "/api/webhooks",
    allow(READ, {
      tags,
      summary: "List webhooks",
      querystring: pageQuery(100, 500).extend({ wallet: z.string().optional() }),
      response: { 200: z.object({ webhooks: z.array(webhookView), ...pageFields }) },
    }),
    async (request) => {
      const caller = callerOf(request);
      const wallet = await filterOf(parts, caller, request.query.wallet);
      const query = store.db
        .selectFrom("endpoints")
        .selectAll()
        .where("origin", "!=", "contact")
        .$if(caller.visibility !== "all", (all) =>
          all.where("workspace_id", "=", caller.workspaceId),
        )
        .$if(wallet !== undefined, (all) => all.where("wallet", "=", wallet ?? ""));
      const [rows, page] = await readPage(query, request.query);
      return { webhooks: rows.map((row) => viewWebhook(parts, caller, row)), ...page };
    },
  );

  api.get(
    "/api/webhooks/categories",
    allow(READ, {
      tags,
      summary: "List the types of events",
      response: { 200: z.array(z.object({ name: z.string(), description: z.string() })) },
    }),
    async () => EVENT_TYPES.map((name) => ({ name, description: EVENT_KINDS[name].description })),
  );

  api.get(
    "/api/webhooks/:id",
    allow(READ, {
      tags,
      summary: "Get a webhook",
      params: idParams,
      response: { 200: webhookView },
    }),
    async (request) => {
      const caller = callerOf(request);
      return viewWebhook(parts, caller, await visibleWebhook(store.db, caller, request.params.id));
    },
  );

  async function update(caller: Caller, id: number, changes: z.infer<typeof changesBody>) {
    const { url, events, confirmations, description, status } = changes;
    const before = await editableWebhook(store.db, caller, id);
    // Whoever sends back the URL that they were shown does not mean to drop its credentials.
    const moves = url !== undefined && url !== viewWebhook(parts, caller, before).url;
    const target = moves ? await acceptTarget(parts, url, before.trusted === 1) : undefined;
    const binding = await bindingOf(parts, caller, changes, before);
    const deafens =
      events &&
      GUARDING.some((type) => hears(eventPatternsOf(before), type) && !hears(events, type));
    if (target || status === "inactive" || binding.wallet || deafens)
      await notifyBeforeRemoval(parts, caller, before);
    return store.write(async (tx) => {
      await tx.db
        .updateTable("endpoints")
        .set({
          contact: target ? caller.account.email : before.contact,
          ...(target && { kind: target.kind, url_sealed: secret.seal(target.url) }),
          ...(events && { events: JSON.stringify([...new Set(events)]) }),
          confirmations,
          description,
          ...binding,
        })
        .where("id", "=", id)
        .execute();
      const state = status ?? (target && before.state === "suspended" ? "active" : undefined);
      if (state) await setState(tx, id, { state, now: clock.now() });
      if (target || (state === "active" && before.state !== "active")) {
        await ringOpen(tx, [id], clock.now(), before.trusted ? "all" : caller.workspaceId);
      }
      const details = {
        webhookId: id,
        target: target?.label,
        events,
        confirmations,
        status: state,
        ...(binding.wallet && binding),
      };
      await audit.record(tx, caller, "webhook.updated", details);
      return viewWebhook(parts, caller, await visibleWebhook(tx.db, caller, id));
    });
  }

  api.route({
    method: ["PUT", "PATCH"],
    url: "/api/webhooks/:id",
    ...allow(WRITE, {
      tags,
      summary: "Change the fields given. `status: active`, or a new URL, ends a suspension",
      params: idParams,
      body: changesBody,
      response: { 200: webhookView },
    }),
    handler: (request) => update(callerOf(request), request.params.id, request.body),
  });

  api.delete(
    "/api/webhooks/:id",
    allow(WRITE, {
      tags,
      summary: "Delete a webhook and its deliveries",
      params: idParams,
      response: { 200: deleted },
    }),
    async (request) => {
      const caller = callerOf(request);
      await notifyBeforeRemoval(
        parts,
        caller,
        await editableWebhook(store.db, caller, request.params.id),
      );
      return store.write(async (tx) => {
        const { id } = await editableWebhook(tx.db, caller, request.params.id);
        await removeEndpoint(tx, id);
        await audit.record(tx, caller, "webhook.deleted", { webhookId: id });
        return { deleted: id };
      });
    },
  );
}
