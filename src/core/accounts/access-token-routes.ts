import { z } from "zod";
import { HOUR, MINUTE, type Millis, SECOND } from "../../lib/clock.ts";
import { allow, lowestRole, ROLES, SCOPES } from "../http/access.ts";
import { bodyOf, expecting, oneOf, text, time, truth, units, whole } from "../http/fields.ts";
import { Refusal } from "../http/refusal.ts";
import type { Server } from "../http/server.ts";
import type { Db } from "../store/store.ts";
import { chargesOf, setUnlock, spentOf, TOKEN_SCOPES, tokenOf, unlockOf } from "./access-tokens.ts";
import type { AccountParts } from "./accounts.ts";
import { callerOf } from "./auth.ts";
import { type Account, type Caller, type Key, keyOf, selfActor } from "./caller.ts";
import { passwordField, requireCode, totpField, withCredentials } from "./credentials.ts";
import {
  ANY_CALLER,
  CREATE_KEY,
  keySettingsBody,
  keySettingsFrom,
  LIST_KEYS,
} from "./key-routes.ts";
import {
  allowedIpsOf,
  insertKey,
  requireRoomForKey,
  revokeKeys,
  scopesOf,
  selectValidKeys,
} from "./keys.ts";
import { usualWorkspaceOf, workspacesOf } from "./login-routes.ts";

const tags = ["Access tokens"];
const LOGIN_LIFETIME: Millis = HOUR;
const LONGEST_UNLOCK: Millis = HOUR;

const tokenView = z.object({
  id: z.int().nullable().describe("It is also listed among the keys. Null for a session"),
  kind: z
    .enum(["login", "lasting", "other"])
    .describe("`other` is no access token, and has no lock"),
  name: z.string().nullable(),
  accountId: z.string(),
  workspaceId: z.int(),
  role: z.enum(ROLES).nullable().describe("The most that it may act as"),
  scopes: z.array(z.enum(SCOPES)).nullable(),
  allowedIps: z.array(z.string()).nullable(),
  createdAt: time.nullable(),
  expiresAt: time.nullable(),
  unlock: z
    .object({
      at: time,
      until: time.nullable().describe("Null if it lasts as long as the token"),
      spends: z.int(),
      limits: z.record(z.string(), z.object({ limit: z.string(), spent: z.string() })).nullable(),
    })
    .nullable(),
});
export type AccessTokenView = z.infer<typeof tokenView>;

const issuedView = tokenView.extend({ token: z.string().describe("Shown only this once") });
export type IssuedToken = z.infer<typeof issuedView>;

const limitsField = z
  .record(text(100), units, expecting("a JSON object"))
  .refine((given) => Object.keys(given).length <= 50, "must name at most 50 assets")
  .optional()
  .describe("The most that it may spend in all, fees included, by the id in `/api/assets`");
const workspaceField = whole(0, Number.MAX_SAFE_INTEGER).optional();

async function viewUnlock(db: Db, token: Key, now: Millis): Promise<AccessTokenView["unlock"]> {
  const unlock = unlockOf(token, now);
  if (!unlock) return null;
  const charges = await chargesOf(db, token.id);
  const limits = Object.entries(unlock.limits ?? {}).map(
    ([asset, limit]) => [asset, { limit, spent: String(spentOf(charges, asset)) }] as const,
  );
  const spends = new Set(charges.map(({ spend_id }) => spend_id)).size;
  return { ...unlock, spends, limits: unlock.limits && Object.fromEntries(limits) };
}

async function viewToken(
  db: Db,
  { account, workspaceId }: Pick<Caller, "account" | "workspaceId">,
  key: Key | undefined,
  now: Millis,
): Promise<AccessTokenView> {
  return {
    id: key?.id ?? null,
    kind: key?.token_kind ?? "other",
    name: key?.name ?? null,
    accountId: account.public_id,
    workspaceId: key?.workspace_id ?? workspaceId,
    role: key?.role ?? null,
    scopes: key ? scopesOf(key) : null,
    allowedIps: key ? allowedIpsOf(key) : null,
    createdAt: key?.created_at ?? null,
    expiresAt: key?.expires_at ?? null,
    unlock: key ? await viewUnlock(db, key, now) : null,
  };
}

async function requireMember(db: Db, account: Account, workspaceId: number): Promise<void> {
  if ((await workspacesOf(db, account)).some(({ id }) => id === workspaceId)) return;
  throw new Refusal(404, "workspaceId: there is no such workspace", { code: "NO_WORKSPACE" });
}

function requireToken(caller: Caller, what: string): Key {
  const token = tokenOf(caller);
  if (token) return token;
  throw new Refusal(400, `Only an access token ${what}. An API key or a session has no lock.`, {
    code: "NOT_A_TOKEN",
  });
}

export function addAccessTokenRoutes(api: Server, parts: AccountParts): void {
  const { store, secret, clock, audit } = parts;

  api.post(
    "/api/auth/token",
    allow("public", {
      tags,
      summary: "Sign in for an access token, which is locked and lasts an hour",
      body: bodyOf({
        email: text(254).toLowerCase(),
        password: passwordField,
        isHmac: truth
          .optional()
          .describe("`password` is its HMAC-SHA256 in hex, keyed by the email in lower case"),
        totp: totpField,
        workspaceId: workspaceField.describe("By default, where the dashboard opens"),
      }),
      response: { 200: issuedView },
    }),
    (request) =>
      withCredentials(parts, request, request.body, 401, async (tx, account) => {
        const usual = usualWorkspaceOf(account, await workspacesOf(tx.db, account));
        const [{ workspaceId = usual }, now] = [request.body, clock.now()];
        await requireMember(tx.db, account, workspaceId);
        const { apiKey, row } = await insertKey(tx, { secret, now }, account, {
          token_kind: "login",
          name: "A login",
          workspace_id: workspaceId,
          scopes: JSON.stringify(TOKEN_SCOPES),
          expires_at: now + LOGIN_LIFETIME,
        });
        const details = { address: request.ip, keyId: row.id };
        await audit.record(tx, selfActor(account), "session.opened", details);
        return { ...(await viewToken(tx.db, { account, workspaceId }, row, now)), token: apiKey };
      }),
  );

  api.get(
    "/api/auth/token",
    allow(ANY_CALLER, {
      tags,
      summary: "The credential that calls this, and how much it may still spend",
      response: { 200: tokenView },
    }),
    (request) => viewToken(store.db, callerOf(request), keyOf(callerOf(request)), clock.now()),
  );

  api.post(
    "/api/auth/token/revoke",
    allow(ANY_CALLER, {
      tags,
      summary: "End the access token that calls this",
      response: { 200: z.object({ ok: z.literal(true) }) },
    }),
    (request) =>
      store.write(async (tx) => {
        const caller = callerOf(request);
        const { id, token_kind } = requireToken(caller, "can end itself here");
        await revokeKeys(tx, { id }, clock.now());
        const action = token_kind === "login" ? "session.closed" : "key.revoked";
        await audit.record(tx, caller, action, { keyId: id });
        return { ok: true } as const;
      }),
  );

  api.post(
    "/api/auth/token/unlock",
    allow(ANY_CALLER, {
      tags,
      summary:
        "Let this access token spend for a while. That replaces its earlier unlock and limits",
      body: bodyOf({
        totp: totpField,
        durationMs: whole(SECOND, LONGEST_UNLOCK).default(10 * MINUTE),
        limits: limitsField,
      }),
      response: { 200: tokenView },
    }),
    async (request) => {
      const [caller, { totp, durationMs, limits = null }] = [callerOf(request), request.body];
      const { id } = requireToken(caller, "can be unlocked or given a limit");
      await requireCode(parts, request, caller.account, totp);
      return store.write(async (tx) => {
        const at = clock.now();
        const until = at + durationMs;
        const token = await setUnlock(tx, id, { at, until, limits });
        await audit.record(tx, caller, "key.unlocked", { keyId: id, until, limits });
        return viewToken(tx.db, caller, token, at);
      });
    },
  );

  api.post(
    "/api/auth/token/lock",
    allow(ANY_CALLER, {
      tags,
      summary: "Stop this access token from spending, until it is unlocked",
      response: { 200: tokenView },
    }),
    (request) =>
      store.write(async (tx) => {
        const caller = callerOf(request);
        const token = await setUnlock(tx, requireToken(caller, "can be locked").id, undefined);
        await audit.record(tx, caller, "key.locked", { keyId: token.id });
        return viewToken(tx.db, caller, token, clock.now());
      }),
  );

  api.post(
    "/api/keys/tokens",
    allow(CREATE_KEY, {
      tags,
      summary: "Make a lasting access token. With `limits` it is unlocked, and otherwise locked",
      body: keySettingsBody.omit({ signed: true }).extend({
        scopes: z.array(oneOf(TOKEN_SCOPES), expecting("an array")).max(50, "is too long"),
        role: oneOf(ROLES).optional().describe("The most that it may act as"),
        limits: limitsField,
        totp: totpField.describe("Needed if an access token calls this"),
        workspaceId: workspaceField.describe("Only a login's token may name another than its own"),
      }),
      response: { 201: issuedView },
    }),
    async (request, reply) => {
      const [caller, now] = [callerOf(request), clock.now()];
      const { account } = caller;
      const { totp, limits, role, workspaceId = caller.workspaceId, ...asked } = request.body;
      if ("device" in caller.credential)
        throw new Refusal(403, "A device cannot make tokens: they would outlive its revocation.");
      // A login has just given the password, so it may make what a session could.
      const isLogin = tokenOf(caller)?.token_kind === "login";
      const creator = isLogin ? undefined : keyOf(caller);
      if (creator?.signing_sealed && !creator.token_kind)
        throw new Refusal(403, "A key that only signs cannot make a token, which need not sign.");
      if (!isLogin && workspaceId !== caller.workspaceId)
        throw new Refusal(403, "workspaceId: this caller makes tokens only for its own workspace");
      await requireMember(store.db, account, workspaceId);
      const settings = {
        ...keySettingsFrom(asked, creator, now),
        role: lowestRole(role, creator?.role) ?? null,
        workspace_id: workspaceId,
        token_kind: "lasting",
      } as const;
      if (tokenOf(caller)) await requireCode(parts, request, account, totp);
      const issued = await store.write(async (tx) => {
        await requireRoomForKey(tx.db, account.id, now);
        const { apiKey, row } = await insertKey(tx, { secret, now }, account, settings);
        const token = limits ? await setUnlock(tx, row.id, { at: now, until: null, limits }) : row;
        const details = { keyId: row.id, ...asked, role, limits };
        await audit.record(tx, { ...caller, workspaceId }, "key.created", details);
        return { ...(await viewToken(tx.db, caller, token, now)), token: apiKey };
      });
      return reply.code(201).send(issued);
    },
  );

  api.get(
    "/api/keys/tokens",
    allow(LIST_KEYS, {
      tags,
      summary: "List your lasting access tokens for this workspace that still work",
      response: { 200: z.object({ tokens: z.array(tokenView) }) },
    }),
    async (request) => {
      const [caller, now] = [callerOf(request), clock.now()];
      const rows = await selectValidKeys(store.db, now)
        .where((eb) => eb.and({ account_id: caller.account.id, workspace_id: caller.workspaceId }))
        .where("token_kind", "=", "lasting")
        .orderBy("id", "desc")
        .execute();
      return {
        tokens: await Promise.all(rows.map((row) => viewToken(store.db, caller, row, now))),
      };
    },
  );
}
