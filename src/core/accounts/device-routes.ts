import { randomBytes, randomUUID } from "node:crypto";
import { z } from "zod";
import { MINUTE, type Millis, SECOND } from "../../lib/clock.ts";
import { isSignedBy } from "../../lib/ed25519.ts";
import { allow, ROLES, SCOPES } from "../http/access.ts";
import { bodyOf, deleted, expecting, idParams, oneOf, text, time } from "../http/fields.ts";
import { pageFields, pageQuery, readPage } from "../http/paging.ts";
import { Refusal } from "../http/refusal.ts";
import type { Server } from "../http/server.ts";
import { parseColumn } from "../store/columns.ts";
import type { Db, Tx } from "../store/store.ts";
import type { AccountParts } from "./accounts.ts";
import { callerOf } from "./auth.ts";
import { keyOf, seen } from "./caller.ts";
import {
  ANY_CALLER,
  keySettingsBody,
  keySettingsFrom,
  LIST_KEYS,
  REVOKE_KEY,
  revokeKey,
} from "./key-routes.ts";
import {
  type KeySettings,
  keySettingsSchema,
  requireRoomForKey,
  scopesOf,
  selectValidKeys,
} from "./keys.ts";
import { refuseReplay } from "./request-signing.ts";
import { DEVICE_TOKEN_LIFETIME, deviceToken } from "./tokens.ts";

const PAIRING_LIFETIME: Millis = 5 * MINUTE;
const tags = ["Devices"];
const PAIR = { role: "viewer", scope: "session" } as const;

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

const clientId = z.guid(expecting("a UUID")).toLowerCase();

export function selectDevices(db: Db) {
  return db
    .selectFrom("paired_devices")
    .innerJoin("api_keys", "api_keys.id", "paired_devices.key_id")
    .selectAll("api_keys")
    .select(["uid", "public_key"]);
}

type Device = Awaited<ReturnType<ReturnType<typeof selectDevices>["executeTakeFirstOrThrow"]>>;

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

/** An account may use the client id of one of its own devices again, once that is revoked or expired. */
async function vacate({ db }: Tx, uid: string, accountId: number, now: Millis): Promise<void> {
  const holder = await selectDevices(db).where("uid", "=", uid).executeTakeFirst();
  if (!holder) return;
  const isLive = await selectValidKeys(db, now).where("id", "=", holder.id).executeTakeFirst();
  if (isLive || holder.account_id !== accountId)
    throw new Refusal(409, "clientId: another device has it");
  await db
    .updateTable("paired_devices")
    .set({ uid: randomUUID() })
    .where("uid", "=", uid)
    .execute();
}

export function addDeviceRoutes(api: Server, parts: AccountParts & { publicUrl(): string }): void {
  const { store, secret, clock, audit } = parts;
  const digestOf = (code: string): Buffer =>
    secret.digest(`pairing ${code.toLowerCase().replace(/[\s-]/g, "")}`);

  api.post(
    "/api/devices/pairings",
    allow(PAIR, {
      tags,
      summary: "Get a code that lets one device, within five minutes, become a key of yours",
      body: keySettingsBody.omit({ signed: true }).extend({
        role: oneOf(ROLES)
          .optional()
          .describe("The most that it may act as. By default, your role"),
        workspaceId: z
          .int(expecting("a workspace's number"))
          .optional()
          .describe("One of yours. By default, that of this request"),
      }),
      response: { 201: z.object({ code: z.string(), qrData: z.string(), expiresAt: time }) },
    }),
    async (request, reply) => {
      const [caller, now] = [callerOf(request), clock.now()];
      const { workspaceId = caller.workspaceId } = request.body;
      const member = store.db
        .selectFrom("members")
        .select("role")
        .where((eb) => eb.and({ workspace_id: workspaceId, account_id: caller.account.id }));
      if (!(await member.executeTakeFirst())) throw new Refusal(404, "There is no such workspace.");
      const { signed: _, ...limits } = keySettingsFrom(request.body, undefined, now);
      const terms: KeySettings = {
        ...limits,
        role: request.body.role ?? null,
        workspace_id: workspaceId,
        owner_email: caller.account.email,
      };
      const code = randomBytes(12)
        .toString("hex")
        .replace(/.{4}(?!$)/g, "$&-");
      const row = {
        digest: digestOf(code),
        account_id: caller.account.id,
        expires_at: now + PAIRING_LIFETIME,
      };
      await store.write(async (tx) => {
        await tx.db
          .insertInto("pairings")
          .values({ ...row, terms: JSON.stringify(terms) })
          .execute();
        await audit.record(tx, { ...caller, workspaceId }, "device.invited", request.body);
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
      body: bodyOf({
        code: text(100),
        publicKey,
        name: text(100).optional(),
        clientId: clientId.optional().describe("To keep one that it has. By default it is new"),
      }),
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
        // A random digest matches no API key, so only the device's signature can use this row.
        const unusableKey = { digest: randomBytes(32), prefix: "device" };
        const name = terms.name ?? body.name ?? null;
        const key = await tx.db
          .insertInto("api_keys")
          .values({ ...terms, ...unusableKey, name, account_id, created_at: now })
          .returningAll()
          .executeTakeFirstOrThrow();
        const identity = { uid: body.clientId ?? randomUUID(), public_key: body.publicKey };
        await vacate(tx, identity.uid, account_id, now);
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
    allow(LIST_KEYS, {
      tags,
      summary: "List your devices in this workspace, or as an admin, everyone's",
      querystring: pageQuery(100, 500),
      response: { 200: z.object({ devices: z.array(deviceView), ...pageFields }) },
    }),
    async (request) => {
      const { workspaceId, role, account } = callerOf(request);
      const devices = selectDevices(store.db)
        .where("workspace_id", "=", workspaceId)
        .$if(role !== "admin", (query) => query.where("account_id", "=", account.id));
      const [rows, page] = await readPage(devices, request.query);
      return { devices: rows.map(viewDevice), ...page };
    },
  );

  api.delete(
    "/api/devices/:id",
    allow(REVOKE_KEY, {
      tags,
      summary: "Revoke a device, and its tokens",
      params: idParams,
      response: { 200: deleted },
    }),
    (request) =>
      store.write(async (tx) => {
        const [caller, { id }] = [callerOf(request), request.params];
        seen(caller, "device", await selectDevices(tx.db).where("id", "=", id).executeTakeFirst());
        await revokeKey(tx, parts, caller, id);
        return { deleted: id };
      }),
  );
}

/** Any Unix time in milliseconds since 1973 is above this, and any in seconds below. */
const MILLIS_FROM = 1e11;

/** What a device signs to get a token, with Pert's field names. */
const claimSchema = z.object({
  client_id: z.guid(expecting("the device's clientId")).toLowerCase(),
  timestamp: z.coerce.number(expecting("a Unix time")),
  nonce: z.string(expecting("a string")).min(8, "must be at least 8 characters"),
});

function parseClaim(data: string): z.infer<typeof claimSchema> {
  let parsed: unknown;
  try {
    parsed = JSON.parse(data);
  } catch {
    throw new Refusal(400, "data: must be the JSON text that was signed");
  }
  const { data: claim, error } = claimSchema.safeParse(parsed);
  if (claim) return claim;
  const { path = [], message } = error.issues[0] ?? {};
  throw new Refusal(400, `${["data", ...path].join(".")}: ${message}`);
}

const tokenView = z.object({
  active: z.literal(true),
  subjectType: z.enum(["device", "key", "session"]),
  keyId: z.int().nullable(),
  clientId: z.string().nullable().describe("A device's"),
  email: z.string(),
  workspaceId: z.int(),
  role: z.enum(ROLES),
  scopes: z.array(z.enum(SCOPES)).nullable(),
  issuedAt: time.nullable(),
  expiresAt: time.nullable().describe("Null for a session, and for a key that lasts"),
});
export type TokenView = z.infer<typeof tokenView>;

export function addTokenRoutes(api: Server, parts: AccountParts): void {
  const { store, secret, clock } = parts;

  api.get(
    "/api/auth/time",
    allow("public", {
      tags,
      summary: "The tower's time, to sign by",
      response: { 200: z.object({ time }) },
    }),
    async () => ({ time: clock.now() }),
  );

  api.post(
    "/api/auth/access-token",
    allow("public", {
      tags,
      summary: "Get a bearer token for 30 minutes, as a paired device",
      body: bodyOf({
        data: z
          .string(expecting("a string"))
          .max(1000, "must be at most 1000 characters")
          .describe("JSON text with `client_id`, `timestamp` and `nonce`"),
        signature: text(200).describe("Ed25519, of `data`, in base64"),
      }),
      response: { 200: z.object({ accessToken: z.string(), expiresAt: time }) },
    }),
    async ({ body: { data, signature } }) => {
      const { client_id, timestamp, nonce } = parseClaim(data);
      const device = await selectDevices(store.db).where("uid", "=", client_id).executeTakeFirst();
      const live = selectValidKeys(store.db, clock.now()).where("id", "=", device?.id ?? 0);
      const bytesOf = (text: string): Buffer => Buffer.from(text, "base64");
      const genuine = device && isSignedBy(bytesOf(device.public_key), data, bytesOf(signature));
      if (!genuine || !(await live.executeTakeFirst())) {
        const message = "The device is unknown or revoked, or the signature is not its own.";
        throw new Refusal(401, message);
      }
      const signedAt = Math.round(timestamp < MILLIS_FROM ? timestamp * SECOND : timestamp);
      await refuseReplay(parts, `${client_id} ${nonce}`, signedAt);
      const issuedAt = clock.now();
      const accessToken = deviceToken(secret, { keyId: device.id, issuedAt });
      return { accessToken, expiresAt: issuedAt + DEVICE_TOKEN_LIFETIME };
    },
  );

  api.post(
    "/api/auth/introspect",
    allow(ANY_CALLER, {
      tags,
      summary: "What the token or key that calls this is, and may do. A dead one gets 401",
      response: { 200: tokenView },
    }),
    async (request) => {
      const caller = callerOf(request);
      const { credential, account, workspaceId, role } = caller;
      const [key, device] = [keyOf(caller), "device" in credential ? credential.device : undefined];
      const paired =
        device && (await selectDevices(store.db).where("id", "=", device.keyId).executeTakeFirst());
      return {
        active: true,
        subjectType: device ? "device" : key ? "key" : "session",
        keyId: key?.id ?? null,
        clientId: paired?.uid ?? null,
        email: account.email,
        workspaceId,
        role,
        scopes: key ? scopesOf(key) : null,
        issuedAt: device?.issuedAt ?? key?.created_at ?? null,
        expiresAt: device ? device.issuedAt + DEVICE_TOKEN_LIFETIME : (key?.expires_at ?? null),
      } as const;
    },
  );
}
