import { createPublicKey, verify } from "node:crypto";
import { z } from "zod";
import { SECOND } from "../../lib/clock.ts";
import { allow, ROLES, SCOPES } from "../http/access.ts";
import { bodyOf, expecting, text, time } from "../http/fields.ts";
import { Refusal } from "../http/refusal.ts";
import type { Server } from "../http/server.ts";
import type { AccountParts } from "./accounts.ts";
import { keyOf } from "./caller.ts";
import { devicesIn } from "./device-routes.ts";
import { deviceToken, TOKEN_LIFE } from "./device-tokens.ts";
import { callerOf } from "./guard.ts";
import { liveKeys, scopesOf } from "./keys.ts";
import { acceptOnce } from "./nonces.ts";

const tags = ["Devices"];

/** Any Unix time in milliseconds since 1973 is above this, and any in seconds below. */
const MILLIS_FROM = 1e11;

/** Pert's fields, in Pert's spelling. */
const claimSchema = z.object({
  client_id: z.uuid(expecting("the device's clientId")),
  timestamp: z.coerce.number(expecting("a Unix time")),
  nonce: z.string(expecting("a string")).min(8, "must be at least 8 characters"),
});

function claimIn(data: string): z.infer<typeof claimSchema> {
  let parsed: unknown;
  try {
    parsed = JSON.parse(data);
  } catch {
    throw new Refusal(400, "data: must be the JSON text that was signed");
  }
  const { data: claim, error } = claimSchema.safeParse(parsed);
  if (claim) return claim;
  throw new Refusal(
    400,
    `${["data", ...(error.issues[0]?.path ?? [])].join(".")}: ${error.issues[0]?.message}`,
  );
}

function isSignedBy(publicKey: string, data: string, signature: string): boolean {
  const x = Buffer.from(publicKey, "base64").toString("base64url");
  const key = createPublicKey({ key: { kty: "OKP", crv: "Ed25519", x }, format: "jwk" });
  return verify(null, Buffer.from(data), key, Buffer.from(signature, "base64"));
}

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
      const { client_id, timestamp, nonce } = claimIn(data);
      const device = await devicesIn(store.db).where("uid", "=", client_id).executeTakeFirst();
      const live = liveKeys(store.db, clock.now()).where("id", "=", device?.id ?? 0);
      if (
        !device ||
        !isSignedBy(device.public_key, data, signature) ||
        !(await live.executeTakeFirst())
      ) {
        throw new Refusal(
          401,
          "The device is unknown or revoked, or the signature is not its own.",
        );
      }
      const signedAt = Math.round(timestamp < MILLIS_FROM ? timestamp * SECOND : timestamp);
      await acceptOnce(parts, `${client_id} ${nonce}`, signedAt);
      const issuedAt = clock.now();
      const accessToken = deviceToken(secret, { keyId: device.id, issuedAt });
      return { accessToken, expiresAt: issuedAt + TOKEN_LIFE };
    },
  );

  api.post(
    "/api/auth/introspect",
    allow(
      { role: "viewer", scope: "any", vital: true },
      {
        tags,
        summary: "What the token or key that calls this is, and may do. A dead one gets 401",
        response: {
          200: z.object({
            active: z.literal(true),
            subjectType: z.enum(["device", "key", "session"]),
            keyId: z.int().nullable(),
            email: z.string(),
            workspaceId: z.int(),
            role: z.enum(ROLES),
            scopes: z.array(z.enum(SCOPES)).nullable(),
            issuedAt: time.nullable(),
            expiresAt: time.nullable().describe("Null for a session, and for a key that lasts"),
          }),
        },
      },
    ),
    async (request) => {
      const caller = callerOf(request);
      const { credential, account, workspaceId, role } = caller;
      const [key, device] = [keyOf(caller), "device" in credential ? credential.device : undefined];
      return {
        active: true,
        subjectType: device ? "device" : key ? "key" : "session",
        keyId: key?.id ?? null,
        email: account.email,
        workspaceId,
        role,
        scopes: key ? scopesOf(key) : null,
        issuedAt: device?.issuedAt ?? key?.created_at ?? null,
        expiresAt: device ? device.issuedAt + TOKEN_LIFE : (key?.expires_at ?? null),
      } as const;
    },
  );
}
