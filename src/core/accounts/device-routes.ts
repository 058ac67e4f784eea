import { randomBytes, randomUUID } from "node:crypto";
import { z } from "zod";
import { MINUTE, type Millis } from "../../lib/clock.ts";
import { allow, ROLES, SCOPES } from "../http/access.ts";
import { bodyOf, deleted, idParams, oneOf, text, time } from "../http/fields.ts";
import { pageFields, pageQuery, readPage } from "../http/paging.ts";
import { Refusal } from "../http/refusal.ts";
import type { Server } from "../http/server.ts";
import { parseColumn } from "../store/columns.ts";
import type { Db } from "../store/store.ts";
import type { AccountParts } from "./accounts.ts";
import { seen } from "./caller.ts";
import { callerOf } from "./guard.ts";
import { revokeKey, termsBody, termsOf } from "./key-routes.ts";
import { type KeyTerms, keySettingsSchema, requireRoomForKey, scopesOf } from "./keys.ts";

const CODE_LIFE: Millis = 5 * MINUTE;
const tags = ["Devices"];

const deviceView = z.object({
  id: z.int().describe("It is also listed among the keys, by this id"),
  clientId: z.string().describe("What it signs as `client_id`"),
  name: z.string().nullable(),
  email: z.string().describe("The member that it acts as, and counts as in approvals"),
  role: z.enum(ROLES).nullable(),
  scopes: z.array(z.enum(SCOPES)).nullable(),
  publicKey: z.string(),
  createdAt: time,
  revokedAt: time.nullable(),
});
export type DeviceView = z.infer<typeof deviceView>;

const publicKey = text(100)
  .transform((given) => Buffer.from(given, /^[0-9a-f]{64}$/i.test(given) ? "hex" : "base64"))
  .refine((bytes) => bytes.length === 32, "must be an Ed25519 key of 32 bytes, in base64 or hex")
  .transform((bytes) => bytes.toString("base64"));

export function devicesIn(db: Db) {
  return db
    .selectFrom("paired_devices")
    .innerJoin("api_keys", "api_keys.id", "paired_devices.key_id")
    .selectAll("api_keys")
    .select(["uid", "public_key"]);
}

type Device = Awaited<ReturnType<ReturnType<typeof devicesIn>["executeTakeFirstOrThrow"]>>;

function viewDevice(device: Device): DeviceView {
  return {
    id: device.id,
    clientId: device.uid,
    name: device.name,
    email: device.owner_email,
    role: device.role,
    scopes: scopesOf(device),
    publicKey: device.public_key,
    createdAt: device.created_at,
    revokedAt: device.revoked_at,
  };
}

export function addDeviceRoutes(api: Server, parts: AccountParts & { publicUrl(): string }): void {
  const { store, secret, clock, audit } = parts;
  const digestOf = (code: string): Buffer =>
    secret.digest(`pairing ${code.toLowerCase().replace(/[\s-]/g, "")}`);

  api.post(
    "/api/devices/pairings",
    allow(
      { role: "viewer", scope: "session" },
      {
        tags,
        summary: "Get a code that lets one device, within five minutes, become a key of yours",
        body: termsBody.omit({ signed: true }).extend({
          role: oneOf(ROLES)
            .optional()
            .describe("The most that it may act as. By default, your role"),
        }),
        response: { 201: z.object({ code: z.string(), qrData: z.string(), expiresAt: time }) },
      },
    ),
    async (request, reply) => {
      const [caller, now] = [callerOf(request), clock.now()];
      const { signed: _, ...limits } = termsOf(request.body, undefined, now);
      const terms: KeyTerms = {
        ...limits,
        role: request.body.role ?? null,
        workspace_id: caller.workspaceId,
        owner_email: caller.account.email,
      };
      const code = randomBytes(12)
        .toString("hex")
        .replace(/.{4}(?!$)/g, "$&-");
      const row = {
        digest: digestOf(code),
        account_id: caller.account.id,
        expires_at: now + CODE_LIFE,
      };
      await store.write(async (tx) => {
        await tx.db
          .insertInto("pairings")
          .values({ ...row, terms: JSON.stringify(terms) })
          .execute();
        await audit.record(tx, caller, "device.invited", request.body);
      });
      const qrData = JSON.stringify({ url: `${parts.publicUrl()}/api/devices/pair`, code });
      return reply.code(201).send({ code, qrData, expiresAt: row.expires_at });
    },
  );

  api.post(
    "/api/devices/pair",
    allow("public", {
      tags,
      summary: "Redeem a code, as the device",
      body: bodyOf({ code: text(100), publicKey, name: text(100).optional() }),
      response: { 201: deviceView },
    }),
    async ({ body }, reply) => {
      const device = await store.write(async (tx) => {
        const now = clock.now();
        const pairing = await tx.db
          .deleteFrom("pairings")
          .where("digest", "=", digestOf(body.code))
          .where("expires_at", ">", now)
          .returningAll()
          .executeTakeFirst();
        if (!pairing) throw new Refusal(401, "code: it is unknown, used or expired");
        const { account_id } = pairing;
        await requireRoomForKey(tx.db, account_id, now);
        const terms = parseColumn(keySettingsSchema, pairing.terms, "pairings.terms");
        // No text has this digest, so the key is of no use without the device.
        const textless = { digest: randomBytes(32), prefix: "device" };
        const name = terms.name ?? body.name ?? null;
        const key = await tx.db
          .insertInto("api_keys")
          .values({ ...terms, ...textless, name, account_id, created_at: now })
          .returningAll()
          .executeTakeFirstOrThrow();
        const identity = { uid: randomUUID(), public_key: body.publicKey };
        await tx.db
          .insertInto("paired_devices")
          .values({ key_id: key.id, ...identity })
          .execute();
        const who = { actor: key.owner_email, workspaceId: key.workspace_id };
        await audit.record(tx, who, "device.paired", { keyId: key.id, name });
        return { ...key, ...identity };
      });
      return reply.code(201).send(viewDevice(device));
    },
  );

  api.get(
    "/api/devices",
    allow(
      { role: "viewer", scope: "keys:read", vital: true },
      {
        tags,
        summary: "List your devices in this workspace, or as an admin, everyone's",
        querystring: pageQuery(100, 500),
        response: { 200: z.object({ devices: z.array(deviceView), ...pageFields }) },
      },
    ),
    async (request) => {
      const { workspaceId, role, account } = callerOf(request);
      const devices = devicesIn(store.db)
        .where("workspace_id", "=", workspaceId)
        .$if(role !== "admin", (query) => query.where("account_id", "=", account.id));
      const [rows, page] = await readPage(devices, request.query);
      return { devices: rows.map(viewDevice), ...page };
    },
  );

  api.delete(
    "/api/devices/:id",
    allow(
      { role: "viewer", scope: "keys:write", vital: true },
      {
        tags,
        summary: "Revoke a device, and its tokens",
        params: idParams,
        response: { 200: deleted },
      },
    ),
    (request) =>
      store.write(async (tx) => {
        const [caller, { id }] = [callerOf(request), request.params];
        seen(caller, "device", await devicesIn(tx.db).where("id", "=", id).executeTakeFirst());
        await revokeKey(tx, parts, caller, id);
        return { deleted: id };
      }),
  );
}
