import { z } from "zod";
import { announceExposure, callerOf, type ExposureParts } from "../../core/accounts/index.ts";
import { bodySignature, newWebhookSecret } from "../../core/delivery/channels/signatures.ts";
import {
  OLD_SECRET_LIFE,
  ROTATION_GAP,
  replaceSecret,
  secretsOf,
} from "../../core/delivery/endpoints.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, expecting, idParams, time } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { isSameSecret } from "../../core/store/secret.ts";
import { takeLock } from "../../core/store/store.ts";
import { publicKeyOf } from "../../lib/ed25519.ts";
import { editableWebhook, READ, tags, visibleWebhook, WRITE } from "./webhooks.ts";

export function addSigningRoutes(api: Server, parts: ExposureParts): void {
  const { store, secret, clock, audit } = parts;
  api.get(
    "/api/webhooks/signing-key",
    allow("public", {
      tags,
      summary: "The key that verifies the `v1a` signatures of this tower",
      response: {
        200: z.object({
          algorithm: z.literal("ed25519"),
          publicKey: z.string().describe("As Standard Webhooks writes it: `whpk_` and base64"),
          public_key: z.string().describe("As Pert writes it: base64 alone"),
        }),
      },
    }),
    async () => {
      const key = publicKeyOf(secret.subkey("webhook")).toString("base64");
      return { algorithm: "ed25519", publicKey: `whpk_${key}`, public_key: key } as const;
    },
  );

  api.post(
    "/api/webhooks/:id/verify",
    allow(READ, {
      tags,
      summary: "Check a request's `x-signature-sha256`",
      params: idParams,
      body: bodyOf({
        signature: z.string(expecting("a string")),
        notificationPayload: z.string(expecting("the request's body, as a string")),
      }),
      response: { 200: z.object({ webhookId: z.int(), isValid: z.boolean() }) },
    }),
    async (request) => {
      const { signature, notificationPayload } = request.body;
      const endpoint = await visibleWebhook(store.db, callerOf(request), request.params.id);
      const isValid = secretsOf(endpoint, secret, clock.now()).some((one) =>
        isSameSecret(signature.toLowerCase(), bodySignature(one, notificationPayload)),
      );
      return { webhookId: endpoint.id, isValid };
    },
  );

  api.post(
    "/api/webhooks/:id/rotate-secret",
    allow(WRITE, {
      tags,
      summary: "Get a new secret, once in 5 minutes. The old one signs too, for a day",
      params: idParams,
      response: {
        200: z.object({ id: z.int(), secret: z.string(), previousSecretExpiresAt: time }),
      },
    }),
    (request) =>
      store.write(async (tx) => {
        const caller = callerOf(request);
        await takeLock(tx, "events");
        const endpoint = await editableWebhook(tx.db, caller, request.params.id);
        const { id, rotated_at } = endpoint;
        const now = clock.now();
        const retryAfter = (rotated_at ?? 0) + ROTATION_GAP - now;
        if (retryAfter > 0) {
          throw new Refusal(429, "A secret can be rotated once in 5 minutes.", { retryAfter });
        }
        // Rotating twice would make the receiver reject all that we sign, which silences it.
        await announceExposure(tx, parts, caller, `Channel ${id} has a new secret`);
        const fresh = newWebhookSecret();
        await replaceSecret(tx, secret, endpoint, fresh, now);
        await audit.record(tx, caller, "webhook.rotated", { webhookId: id });
        return { id, secret: fresh, previousSecretExpiresAt: now + OLD_SECRET_LIFE };
      }),
  );
}
