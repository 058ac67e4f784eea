import { z } from "zod";
import type { Millis } from "../../lib/clock.ts";
import { allow, SCOPES } from "../http/access.ts";
import { bodyOf, deleted, expecting, idParams, oneOf, text, time, truth } from "../http/fields.ts";
import { pageFields, pageQuery, readPage } from "../http/paging.ts";
import { Refusal } from "../http/refusal.ts";
import type { Server } from "../http/server.ts";
import { isRange } from "../net/address.ts";
import type { Tx } from "../store/store.ts";
import { tokenOf } from "./access-tokens.ts";
import { type AccountParts, emailAddress } from "./accounts.ts";
import { callerOf } from "./auth.ts";
import { type Caller, held, type Key, keyOf } from "./caller.ts";
import {
  allowedIpsOf,
  issueKey,
  type KeySettings,
  keyView,
  listedKeyView,
  requireRoomForKey,
  revokeKeys,
  scopesOf,
  viewKey,
} from "./keys.ts";
import { planOf } from "./tiers.ts";

const tags = ["Keys"];
export const CREATE_KEY = { role: "viewer", scope: "keys:write" } as const;
export const LIST_KEYS = { role: "viewer", scope: "keys:read", vital: true } as const;
export const REVOKE_KEY = { role: "viewer", scope: "keys:write", vital: true } as const;
export const ANY_CALLER = { role: "viewer", scope: "any", vital: true } as const;
const headers = z.looseObject({ "x-owner-email": emailAddress.optional() });
const issuedView = z.object({ apiKey: z.string().describe("Shown only this once"), key: keyView });

const shortList = <Item extends z.ZodType>(item: Item) =>
  z.array(item, expecting("an array")).min(1, "must not be empty").max(50, "must hold at most 50");

export const keySettingsBody = bodyOf({
  name: text(100).optional(),
  scopes: shortList(oneOf(SCOPES)).optional(),
  expiresAt: z
    .int(expecting("a time in milliseconds"))
    .max(Date.UTC(9999, 0), "must be a time in milliseconds")
    .optional(),
  allowedIps: shortList(
    text(50).refine(isRange, "must be an IP address or a CIDR range"),
  ).optional(),
  signed: truth.optional().describe("Accept only requests that are signed by BitGo's Auth V3"),
});

/** The settings of a new key. If another key creates it, it cannot exceed that key's limits. */
export function keySettingsFrom(
  asked: z.infer<typeof keySettingsBody>,
  creator: Key | undefined,
  now: Millis,
): KeySettings {
  if ((asked.expiresAt ?? Number.POSITIVE_INFINITY) <= now) {
    throw new Refusal(400, "expiresAt: must be in the future, in milliseconds");
  }
  const tooBroad = (field: string): Refusal =>
    new Refusal(403, `${field}: a key cannot make one that may do more than itself`);
  const narrowed = (field: "scopes" | "allowedIps", allowed?: string[] | null): string | null => {
    if (allowed && asked[field]?.some((item) => !allowed.includes(item))) throw tooBroad(field);
    const list = asked[field] ?? allowed;
    return list ? JSON.stringify([...new Set(list)]) : null;
  };
  if (creator?.expires_at && (asked.expiresAt ?? 0) > creator.expires_at)
    throw tooBroad("expiresAt");
  if (creator?.signing_sealed && asked.signed === false) throw tooBroad("signed");
  return {
    name: asked.name ?? null,
    scopes: narrowed("scopes", creator && scopesOf(creator)),
    allowed_ips: narrowed("allowedIps", creator && allowedIpsOf(creator)),
    expires_at: asked.expiresAt ?? creator?.expires_at ?? null,
    signed: asked.signed ?? Boolean(creator?.signing_sealed),
  };
}

function creatingKeyOf(caller: Caller): Key | undefined {
  if (tokenOf(caller))
    throw new Refusal(403, "An access token cannot make keys: they would have no lock.");
  if (!("device" in caller.credential)) return keyOf(caller);
  throw new Refusal(403, "A device cannot make keys: they would outlive its revocation.");
}

/** A member may revoke their own keys, and an admin any key in the workspace. */
export async function revokeKey(
  tx: Tx,
  { clock, audit }: AccountParts,
  caller: Caller,
  id: number,
): Promise<void> {
  const query = tx.db.selectFrom("api_keys").selectAll().where("id", "=", id);
  const key = held(caller, "key", await query.executeTakeFirst());
  if (caller.role !== "admin" && key.account_id !== caller.account.id) {
    throw new Refusal(403, "Only an admin may revoke someone else's key.");
  }
  if ((await revokeKeys(tx, { id }, clock.now())) === 0) return;
  await audit.record(tx, caller, "key.revoked", { keyId: id });
}

export function addKeyRoutes(api: Server, parts: AccountParts): void {
  const { store, secret, clock, audit } = parts;

  api.post(
    "/api/keys",
    allow(CREATE_KEY, {
      tags,
      summary: "Make a key for this workspace. It can do no more than its account's role",
      headers,
      body: keySettingsBody,
      response: { 201: issuedView },
    }),
    async (request, reply) => {
      const caller = callerOf(request);
      const { account } = caller;
      const now = clock.now();
      const settings = {
        ...keySettingsFrom(request.body, creatingKeyOf(caller), now),
        workspace_id: caller.workspaceId,
        owner_email: request.headers["x-owner-email"] ?? account.email,
      };
      const issued = await store.write(async (tx) => {
        await requireRoomForKey(tx.db, account.id, now);
        const issued = await issueKey(tx, { secret, now }, account, settings);
        await audit.record(tx, caller, "key.created", { keyId: issued.key.id, ...request.body });
        return issued;
      });
      return reply.code(201).send(issued);
    },
  );

  api.post(
    "/api/keys/rotate",
    allow(ANY_CALLER, {
      tags,
      summary: "Replace the key that calls this, at once, by one with the same limits",
      headers,
      response: {
        201: issuedView.extend({
          rotation: z.object({
            rotatedFromKeyId: z.int(),
            replacedByKeyId: z.int(),
            gracePeriodEndsAt: time.nullable(),
            gracePeriodMs: z.int(),
          }),
        }),
      },
    }),
    async (request, reply) => {
      const caller = callerOf(request);
      const old = creatingKeyOf(caller);
      if (!old) throw new Refusal(400, "X-API-Key: send the key that is to be rotated");
      const { workspace_id, name, scopes, allowed_ips, expires_at } = old;
      const owner_email = request.headers["x-owner-email"] ?? old.owner_email;
      const signed = old.signing_sealed !== null;
      const settings = { workspace_id, name, scopes, allowed_ips, expires_at, owner_email, signed };
      const rotated = await store.write(async (tx) => {
        const now = clock.now();
        if ((await revokeKeys(tx, { id: old.id }, now)) === 0) {
          throw new Refusal(401, "The API key has just been revoked.");
        }
        const issued = await issueKey(tx, { secret, now }, caller.account, settings);
        const ids = { rotatedFromKeyId: old.id, replacedByKeyId: issued.key.id };
        await audit.record(tx, caller, "key.rotated", ids);
        return { ...issued, rotation: { ...ids, gracePeriodEndsAt: null, gracePeriodMs: 0 } };
      });
      return reply.code(201).send(rotated);
    },
  );

  api.get(
    "/api/keys",
    allow(LIST_KEYS, {
      tags,
      summary: "List your keys in this workspace, or as an admin, everyone's",
      querystring: pageQuery(100, 500),
      response: { 200: z.object({ keys: z.array(listedKeyView), ...pageFields }) },
    }),
    async (request) => {
      const { visibility, workspaceId, role, account } = callerOf(request);
      const keys = store.db
        .selectFrom("api_keys")
        .innerJoin("accounts", "accounts.id", "api_keys.account_id")
        .innerJoin("accounts as holder", "holder.workspace_id", "api_keys.workspace_id")
        .selectAll("api_keys")
        .select(["accounts.public_id", "holder.tier", "holder.paid_tier"])
        .select(["holder.paid_from", "holder.paid_until"])
        .$if(visibility !== "all", (query) =>
          query.where("api_keys.workspace_id", "=", workspaceId),
        )
        .$if(role !== "admin", (query) => query.where("account_id", "=", account.id));
      const [rows, page] = await readPage(keys, request.query, "api_keys.id");
      return {
        keys: rows.map((row) => viewKey(row, row.public_id, planOf(row, clock.now()).tier)),
        ...page,
      };
    },
  );

  api.delete(
    "/api/keys/:id",
    allow(REVOKE_KEY, {
      tags,
      summary: "Revoke a key of yours, or as an admin, anyone's in the workspace",
      params: idParams,
      response: { 200: deleted },
    }),
    async (request) => {
      const { id } = request.params;
      await store.write((tx) => revokeKey(tx, parts, callerOf(request), id));
      return { deleted: id };
    },
  );
}
