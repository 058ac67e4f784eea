// Webhooks whose bodies are in another service's shape, and the secret that they can share.
import { z } from "zod";
import { announceExposure, callerOf, type ExposureParts } from "../../core/accounts/index.ts";
import type { Target } from "../../core/delivery/channels/channel.ts";
import type { Formatted } from "../../core/delivery/channels/formats.ts";
import type { Channels } from "../../core/delivery/channels/index.ts";
import { newWebhookSecret } from "../../core/delivery/channels/signatures.ts";
import { ROTATION_GAP, replaceSecret } from "../../core/delivery/endpoints.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, expecting, text } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import type { Secret } from "../../core/store/secret.ts";
import { type Db, takeLock } from "../../core/store/store.ts";
import { editableWebhook, tags, WRITE } from "./webhooks.ts";

export const formatFields = {
  format: text(50).optional().describe("Sends bodies in another service's shape, such as `bitgo`"),
  formatSettings: z.record(z.string(), z.unknown(), expecting("a JSON object")).optional(),
};

function requireFormat({ formats }: Channels, name: string) {
  const format = formats.find(name);
  if (format) return format;
  const known = formats.names.join(", ") || "none without --cosigner";
  throw new Refusal(400, `format: it is not known. This tower has ${known}`);
}

export function requireHttp({ kind }: Target): void {
  if (kind !== "webhook") throw new Refusal(400, "url: must begin with http:// or https://");
}

export function formatOf(
  channels: Channels,
  target: Target,
  { format, formatSettings }: z.infer<z.ZodObject<typeof formatFields>>,
): Formatted | undefined {
  if (format === undefined) {
    if (formatSettings) throw new Refusal(400, "format: is missing");
    return undefined;
  }
  const { data, error } = requireFormat(channels, format).settings.safeParse(formatSettings ?? {});
  if (error) {
    const { path = [], message } = error.issues[0] ?? {};
    throw new Refusal(400, `${["formatSettings", ...path].join(".")}: ${message}`);
  }
  requireHttp(target);
  return { format, format_settings: JSON.stringify(data) };
}

function findShared(db: Db, workspace_id: number, format: string) {
  const query = db.selectFrom("shared_secrets").selectAll();
  return query.where((eb) => eb.and({ workspace_id, format })).executeTakeFirst();
}

/** Undefined until the workspace has asked for one. */
export async function sharedSecretOf(
  db: Db,
  secret: Secret,
  workspaceId: number,
  format: string,
): Promise<string | undefined> {
  const row = await findShared(db, workspaceId, format);
  return row && secret.unseal("shared_secrets.secret_sealed", row);
}

export function addFormatRoutes(api: Server, parts: ExposureParts & { channels: Channels }): void {
  const { store, secret, clock, audit, channels } = parts;

  api.post(
    "/api/webhooks/shared-secret",
    allow(WRITE, {
      tags,
      summary:
        "Get one new secret for all of the workspace's webhooks of a format, now and later. Once in 5 minutes",
      body: bodyOf({ format: text(50) }),
      response: { 200: z.object({ secret: z.string() }) },
    }),
    (request) =>
      store.write(async (tx) => {
        const [caller, { format }, now] = [callerOf(request), request.body, clock.now()];
        requireFormat(channels, format);
        await takeLock(tx, "events");
        const before = await findShared(tx.db, caller.workspaceId, format);
        const retryAfter = before ? before.rotated_at + ROTATION_GAP - now : 0;
        if (retryAfter > 0) {
          throw new Refusal(429, "A secret can be rotated once in 5 minutes.", { retryAfter });
        }
        const [which, fresh] = [{ workspace_id: caller.workspaceId, format }, newWebhookSecret()];
        const secret_sealed = secret.seal("shared_secrets.secret_sealed", which, fresh);
        const row = { secret_sealed, rotated_at: now };
        await tx.db
          .insertInto("shared_secrets")
          .values({ ...which, ...row })
          .onConflict((conflict) => conflict.columns(["workspace_id", "format"]).doUpdateSet(row))
          .execute();
        const sharing = await tx.db
          .selectFrom("endpoints")
          .select("id")
          .where((eb) => eb.and(which))
          .execute();
        for (const { id } of sharing)
          await replaceSecret(tx, secret, await editableWebhook(tx.db, caller, id), fresh, now);
        if (sharing.length > 0)
          await announceExposure(tx, parts, caller, `The ${format} webhooks have a new secret`);
        await audit.record(tx, caller, "webhook.rotated", { format });
        return { secret: fresh };
      }),
  );
}
