import { createHash } from "node:crypto";
import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import { suspend } from "../../core/delivery/attempts.ts";
import {
  type PushSubscription,
  SUBSCRIPTION_ENDED,
  subscriptionOf,
  urlOfSubscription,
} from "../../core/delivery/channels/web-push.ts";
import { type Endpoint, findEndpoint, setState } from "../../core/delivery/endpoints.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, expecting, idParams, text } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { isSameSecret } from "../../core/store/secret.ts";
import { type Db, type Tx, takeLock } from "../../core/store/store.ts";
import {
  acceptTarget,
  editableWebhook,
  insertWebhook,
  READ,
  tags,
  viewWebhook,
  visibleWebhook,
  type WebhookParts,
  WRITE,
  webhookView,
} from "../webhooks/index.ts";
import type { Vapid } from "./vapid.ts";

/** Alerts, what follows from them, and the tower's faults. */
const EVENTS = ["vault.triggered", "tower.*"];

const subscriptionFields = {
  endpoint: text(1900),
  keys: z.object({ p256dh: text(100), auth: text(30) }, expecting("an object")),
  expirationTime: z.number().nullish(),
};

const pushView = z.object({
  publicKey: z.string().describe("The `applicationServerKey` to subscribe with, in base64url"),
  subscriptions: z.array(
    webhookView.pick({ id: true, status: true, lastError: true }).extend({
      fingerprint: z.string().describe("The SHA-256 of its endpoint, in hex"),
    }),
  ),
});

export type PushView = z.infer<typeof pushView>;

export function addPushRoutes(api: Server, parts: WebhookParts, vapid: Vapid): void {
  const { store, secret, clock, audit, ringOpen } = parts;

  const stored = (channel: Endpoint): PushSubscription =>
    subscriptionOf(secret.unseal("endpoints.url_sealed", channel));

  function channelsOf(db: Db, workspaceId: number): Promise<Endpoint[]> {
    const all = db.selectFrom("endpoints").selectAll().where("kind", "=", "webpush");
    return all.where("workspace_id", "=", workspaceId).orderBy("id").execute();
  }

  /** Points a channel at a subscription. With `resume`, it also gets the alerts that are open. */
  async function repoint(tx: Tx, channel: Endpoint, url: string, resume: boolean): Promise<void> {
    const { id, trusted, workspace_id } = channel;
    const isNew = urlOfSubscription(stored(channel)) !== urlOfSubscription(subscriptionOf(url));
    if (isNew) {
      const url_sealed = secret.seal("endpoints.url_sealed", channel, url);
      const untested = { delivered_at: null, error: null, failing_since: null };
      const update = tx.db.updateTable("endpoints").where("id", "=", id);
      await update.set({ url_sealed, ...untested }).execute();
    }
    if (!resume || (!isNew && channel.state === "active")) return;
    await setState(tx, id, { state: "active", now: clock.now() });
    await ringOpen(tx, [id], clock.now(), trusted ? "all" : (workspace_id ?? 0));
  }

  api.get(
    "/api/push",
    allow(READ, {
      tags,
      summary: "Get the tower's Web Push key, and the browsers that have subscribed",
      response: { 200: pushView },
    }),
    async (request) => ({
      publicKey: await vapid.publicKey(),
      subscriptions: (await channelsOf(store.db, callerOf(request).workspaceId)).map((channel) => ({
        id: channel.id,
        status: channel.state,
        lastError: channel.error,
        fingerprint: createHash("sha256").update(stored(channel).endpoint).digest("hex"),
      })),
    }),
  );

  api.post(
    "/api/push/subscriptions",
    allow(WRITE, {
      tags,
      summary: "Make a browser's subscription a channel, or resume the channel that it is",
      body: bodyOf({ ...subscriptionFields, description: text(200).nullish() }),
      response: { 200: webhookView, 201: webhookView },
    }),
    async (request, reply) => {
      const caller = callerOf(request);
      const { endpoint, description = null } = request.body;
      const url = urlOfSubscription(request.body);
      const target = await acceptTarget(parts, url, caller.visibility === "all");
      const [status, channel] = await store.write(async (tx): Promise<[200 | 201, Endpoint]> => {
        await takeLock(tx, "events");
        const own = await channelsOf(tx.db, caller.workspaceId);
        const same = own.find((one) => stored(one).endpoint === endpoint);
        if (!same) {
          const settings = { target, description, events: EVENTS, confirmations: 0 };
          return [201, (await insertWebhook(tx, parts, caller, settings)).endpoint];
        }
        // New keys would silence the channel without the warning that a changed URL sends.
        if (urlOfSubscription(stored(same)) !== urlOfSubscription(subscriptionOf(url)))
          throw new Refusal(409, `Channel ${same.id} has this endpoint with other keys.`);
        await repoint(tx, await editableWebhook(tx.db, caller, same.id), url, true);
        if (same.state !== "active") {
          // Whoever resumes a channel vouches for it.
          const update = tx.db.updateTable("endpoints").where("id", "=", same.id);
          await update.set({ contact: caller.account.email }).execute();
          const details = { webhookId: same.id, status: "active" };
          await audit.record(tx, caller, "webhook.updated", details);
        }
        return [200, await visibleWebhook(tx.db, caller, same.id)];
      });
      return reply.code(status).send(viewWebhook(parts, caller, channel));
    },
  );

  /** A service worker has no session. It shows the secret of the subscription that it had. */
  async function provenChannel(db: Db, id: number, auth: string): Promise<Endpoint> {
    const channel = await findEndpoint(db, id);
    const isPush = channel?.kind === "webpush" && channel.origin === "api";
    if (isPush && isSameSecret(auth, stored(channel).keys.auth)) return channel;
    throw new Refusal(404, "There is no such subscription.");
  }

  api.post(
    "/api/push/subscriptions/:id/renew",
    allow("public", {
      tags,
      summary: "Report that a browser has replaced its subscription, or lost it",
      params: idParams,
      body: bodyOf({
        auth: text(30).describe("The `auth` key of the subscription that the channel has now"),
        subscription: z
          .object(subscriptionFields, expecting("an object, or null"))
          .nullable()
          .describe("Null suspends the channel"),
      }),
      response: { 200: webhookView.pick({ id: true, status: true }) },
    }),
    async (request) => {
      const [{ id }, { auth, subscription }] = [request.params, request.body];
      const before = await provenChannel(store.db, id, auth);
      const url = subscription && urlOfSubscription(subscription);
      if (url) {
        // Only a signed-in owner may name another private address.
        const isSameService = subscription.endpoint.startsWith(
          `${new URL(stored(before).endpoint).origin}/`,
        );
        await acceptTarget(parts, url, before.trusted === 1 && isSameService);
      }
      return store.write(async (tx) => {
        await takeLock(tx, "events");
        const channel = await provenChannel(tx.db, id, auth);
        if (url) await repoint(tx, channel, url, channel.state !== "inactive");
        else {
          const update = tx.db.updateTable("endpoints").where("id", "=", id);
          const failing_since = channel.failing_since ?? clock.now();
          await update.set({ error: SUBSCRIPTION_ENDED, failing_since }).execute();
          if (channel.state === "active") await suspend(tx, parts, channel, SUBSCRIPTION_ENDED);
        }
        const { state: status } = (await findEndpoint(tx.db, id)) ?? channel;
        const browser = {
          actor: `the browser of channel ${id}`,
          workspaceId: channel.workspace_id,
        };
        if (url) await audit.record(tx, browser, "webhook.updated", { webhookId: id, status });
        return { id, status };
      });
    },
  );
}
