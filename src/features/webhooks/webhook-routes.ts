import { z } from "zod";
import {
  type Caller,
  callerOf,
  type ExposureParts,
  exposureEvent,
} from "../../core/accounts/index.ts";
import type { Ringer } from "../../core/alerts/reminding.ts";
import { noteOf, type Target } from "../../core/delivery/channels/channel.ts";
import type { Formatted } from "../../core/delivery/channels/formats.ts";
import { newWebhookSecret } from "../../core/delivery/channels/signatures.ts";
import {
  type Endpoint,
  removeEndpoint,
  secretsOf,
  setState,
} from "../../core/delivery/endpoints.ts";
import { EVENT_KINDS, EVENT_TYPES, hears, typesMatching } from "../../core/delivery/event-types.ts";
import { recordEvents } from "../../core/delivery/events.ts";
import { eventPatternsOf } from "../../core/delivery/fan-out.ts";
import { FREEZE_PATH, freezeToken } from "../../core/delivery/freeze-links.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, deleted, expecting, idParams, oneOf, text } from "../../core/http/fields.ts";
import { pageFields, pageQuery, readPage } from "../../core/http/paging.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { NOT_SEALED_YET, sealInto } from "../../core/store/sealed.ts";
import { type Tx, takeLock } from "../../core/store/store.ts";
import { formatFields, formatOf, requireHttp, sharedSecretOf } from "./formats.ts";
import { type ViewParts, viewWebhook, webhookView } from "./views.ts";
import {
  acceptTarget,
  editableWebhook,
  READ,
  type TargetParts,
  tags,
  visibleWebhook,
  WRITE,
  walletFields,
  walletFilterOf,
  walletScopeOf,
} from "./webhooks.ts";

/**
 * Warns a channel before it is removed or changed, if its workspace has guarded wallets. Otherwise
 * a thief could delete the channels first and then loosen the rules unnoticed. The warning is sent
 * directly and only once, because the channel's queue is about to be dropped.
 */
export async function notifyBeforeRemoval(
  parts: ViewParts & ExposureParts & { publicUrl(): string },
  caller: Caller,
  endpoint: Endpoint,
): Promise<void> {
  const { store, secret, channels, publicUrl } = parts;
  if (endpoint.state === "inactive" || endpoint.wallet || endpoint.format) return;
  const title = `Channel ${endpoint.id} (${endpoint.kind}) is being removed or changed, and may hear nothing more`;
  const news = await exposureEvent(store.db, parts, caller, title);
  if (!news) return;
  const freezeUrl = `${publicUrl()}${FREEZE_PATH}/${freezeToken(secret, news, endpoint.id)}`;
  const secrets = secretsOf(endpoint, secret, news.at);
  const note = { ...noteOf(news), freezeUrl };
  const addressee = { trusted: endpoint.trusted === 1, secrets };
  await channels.send(secret.unseal("endpoints.url_sealed", endpoint), note, addressee);
  const only: typeof news.only = (other) =>
    other.id !== endpoint.id && news.only?.(other) !== false;
  await store.write((tx) => recordEvents(tx, [{ ...news, only }]));
}

const MAX_WEBHOOKS = 50;
/** The events that reveal a theft from a guarded wallet. */
const THEFT_EVENTS = ["wallet.alert", "spend.denied", "spend.signed"] as const;

export interface WebhookParts extends ViewParts, TargetParts, ExposureParts {
  publicUrl(): string;
  ringOpen: Ringer;
}

const pattern = text(100).refine(
  (given) => typesMatching([given]).length > 0,
  "must be a type from /api/webhooks/categories, a family such as vault.*, or *",
);

const fields = {
  url: text(2048).describe("`http(s)://`, `ntfy://`, `telegram://`, `mailto:` or `webpush:`"),
  events: z
    .array(pattern, expecting("an array"))
    .min(1, "must not be empty")
    // Room for every type, and every family of them.
    .max(2 * EVENT_TYPES.length, "is too long")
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
  ...walletFields,
};

const changesBody = bodyOf({ ...fields, status: oneOf(["active", "inactive"]) }).partial();

interface NewWebhook extends Pick<Endpoint, "confirmations" | "description"> {
  target: Target;
  events: string[];
  walletScope?: Pick<Endpoint, "wallet" | "threshold">;
  formatted?: Formatted | undefined;
}

/** Adds a channel to the caller's workspace, and sends it the alerts that are open. */
export async function insertWebhook(
  tx: Tx,
  { secret, clock, audit, ringOpen }: WebhookParts,
  caller: Caller,
  { target, events, confirmations, description, walletScope, formatted }: NewWebhook,
): Promise<{ endpoint: Endpoint; signingSecret: string }> {
  const trusted = caller.visibility === "all";
  await takeLock(tx, "events");
  const format = formatted?.format;
  const shared = format && (await sharedSecretOf(tx.db, secret, caller.workspaceId, format));
  const signingSecret = shared || newWebhookSecret();
  const own = tx.db.selectFrom("endpoints").where("workspace_id", "=", caller.workspaceId);
  if (!trusted && (await own.select("id").execute()).length >= MAX_WEBHOOKS) {
    throw new Refusal(409, `A workspace may have ${MAX_WEBHOOKS} webhooks. Delete one first.`);
  }
  const endpoint = await tx.db
    .insertInto("endpoints")
    .values({
      origin: "api",
      workspace_id: caller.workspaceId,
      trusted: trusted ? 1 : 0,
      kind: target.kind,
      url_sealed: NOT_SEALED_YET,
      description,
      contact: caller.account.email,
      events: JSON.stringify([...new Set(events)]),
      confirmations,
      ...walletScope,
      ...formatted,
      state: "active",
      created_at: clock.now(),
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  endpoint.url_sealed = await sealInto(tx, secret, "endpoints.url_sealed", endpoint, target.url);
  endpoint.secret_sealed = await sealInto(
    tx,
    secret,
    "endpoints.secret_sealed",
    endpoint,
    signingSecret,
  );
  const details = {
    webhookId: endpoint.id,
    target: target.label,
    events,
    format,
    ...(walletScope?.wallet && walletScope),
  };
  await audit.record(tx, caller, "webhook.created", details);
  await ringOpen(tx, [endpoint.id], clock.now(), caller.visibility);
  return { endpoint, signingSecret };
}

export function addWebhookRoutes(api: Server, parts: WebhookParts): void {
  const { store, secret, clock, audit, ringOpen } = parts;

  api.post(
    "/api/webhooks",
    allow(WRITE, {
      tags,
      summary: "Add a webhook, or any other channel",
      body: bodyOf({ ...fields, ...formatFields }),
      response: {
        201: webhookView.extend({ secret: z.string().describe("Shown only this once") }),
      },
    }),
    async (request, reply) => {
      const caller = callerOf(request);
      const { url, confirmations = 0, description = null } = request.body;
      const events = request.body.events ?? ["high_value_transaction"];
      const trusted = caller.visibility === "all";
      const target = await acceptTarget(parts, url, trusted);
      const walletScope = await walletScopeOf(parts, caller, request.body);
      const formatted = formatOf(parts.channels, target, request.body);
      const settings = { target, events, confirmations, description, walletScope, formatted };
      const { endpoint, signingSecret } = await store.write((tx) =>
        insertWebhook(tx, parts, caller, settings),
      );
      return reply
        .code(201)
        .send({ ...viewWebhook(parts, caller, endpoint), secret: signingSecret });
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
      const wallet = await walletFilterOf(parts, caller, request.query.wallet);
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
    // Replies show the URL without its credentials. Sending that back must not erase them.
    const changesUrl = url !== undefined && url !== viewWebhook(parts, caller, before).url;
    const target = changesUrl ? await acceptTarget(parts, url, before.trusted === 1) : undefined;
    if (target && before.format) requireHttp(target);
    const walletScope = await walletScopeOf(parts, caller, changes, before);
    const dropsTheftEvents =
      events &&
      THEFT_EVENTS.some((type) => hears(eventPatternsOf(before), type) && !hears(events, type));
    if (target || status === "inactive" || walletScope.wallet || dropsTheftEvents)
      await notifyBeforeRemoval(parts, caller, before);
    return store.write(async (tx) => {
      await tx.db
        .updateTable("endpoints")
        .set({
          // Whoever resumes a channel vouches for its URL.
          contact:
            target || (status === "active" && before.state === "inactive")
              ? caller.account.email
              : before.contact,
          ...(target && {
            kind: target.kind,
            // What became of the last message says nothing of a new URL.
            ...{ delivered_at: null, error: null, failing_since: null },
            url_sealed: secret.seal("endpoints.url_sealed", before, target.url),
          }),
          ...(events && { events: JSON.stringify([...new Set(events)]) }),
          confirmations,
          description,
          ...walletScope,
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
        ...(walletScope.wallet && walletScope),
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
      const endpoint = await editableWebhook(store.db, caller, request.params.id);
      await notifyBeforeRemoval(parts, caller, endpoint);
      return store.write(async (tx) => {
        const { id } = await editableWebhook(tx.db, caller, request.params.id);
        await removeEndpoint(tx, id);
        await audit.record(tx, caller, "webhook.deleted", { webhookId: id });
        return { deleted: id };
      });
    },
  );
}
