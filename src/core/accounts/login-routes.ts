import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { allow, ROLES } from "../http/access.ts";
import { bodyOf, expecting, text, time } from "../http/fields.ts";
import { Refusal } from "../http/refusal.ts";
import type { Server } from "../http/server.ts";
import type { Db } from "../store/store.ts";
import type { AccountParts } from "./accounts.ts";
import { callerOf } from "./auth.ts";
import { type Account, type Caller, selfActor } from "./caller.ts";
import {
  type Credentials,
  codeField as code,
  passwordField as password,
  totpField as totp,
  withCredentials,
} from "./credentials.ts";
import { countKeys } from "./keys.ts";
import { hashesOf, strongPassword } from "./passwords.ts";
import { subscriptionOf, subscriptionView } from "./signup-routes.ts";
import { endSessions, openSession } from "./tokens.ts";
import { hasTotp, newTotp, useTotpCode } from "./totp.ts";

const tags = ["Accounts"];
const SESSION_ONLY = { role: "viewer", scope: "session", vital: true } as const;

const okResponse = { 200: z.object({ ok: z.literal(true) }) };
const OK = { ok: true } as const;

const meView = z.object({
  accountId: z.string(),
  email: z.string(),
  owner: z.boolean(),
  totp: z.boolean(),
  workspaceId: z.int(),
  role: z.enum(ROLES),
  lastWorkspaceId: z.int().describe("Where the dashboard opens"),
  workspaces: z.array(
    z.object({ id: z.int(), name: z.string(), role: z.enum(ROLES), createdAt: time }),
  ),
});

export type Me = z.infer<typeof meView>;

const sessionOf = ({ credential }: Caller): string =>
  "session" in credential ? credential.session : "";

export function workspacesOf(db: Db, account: Account): Promise<Me["workspaces"]> {
  return db
    .selectFrom("members")
    .innerJoin("workspaces", "workspaces.id", "members.workspace_id")
    .select(["id", "name", "role", "created_at as createdAt"])
    .where("account_id", "=", account.id)
    .orderBy("added_at")
    .execute();
}

/** Someone who was added to a workspace, and has never chosen, most likely came for that one. */
export function usualWorkspaceOf(account: Account, workspaces: Me["workspaces"]): number {
  const last = workspaces.find(({ id }) => id === account.last_workspace_id);
  const invited =
    account.is_owner || account.tier
      ? undefined
      : workspaces.find(({ id }) => id !== account.workspace_id);
  return (last ?? invited)?.id ?? account.workspace_id;
}

export function addLoginRoutes(api: Server, parts: AccountParts): void {
  const { store, secret, clock, audit } = parts;

  /** Asks for the password again, so that a stolen session alone cannot make this change. */
  function changeAccount<T>(
    request: FastifyRequest & { body: Omit<Credentials, "email"> },
    action: string,
    changes: Partial<Account>,
    result: T,
  ): Promise<T> {
    const caller = callerOf(request);
    const credentials = { ...request.body, email: caller.account.email };
    return withCredentials(parts, request, credentials, 403, async (tx, account) => {
      await tx.db.updateTable("accounts").set(changes).where("id", "=", account.id).execute();
      if (changes.password_hash) await endSessions(tx, account.id, sessionOf(caller));
      await audit.record(tx, selfActor(account), action);
      return result;
    });
  }

  api.post(
    "/api/auth/login",
    allow("public", {
      tags,
      summary: "Get a session's token, which lasts a week",
      body: z.object(
        { email: text(254).toLowerCase(), password, totp },
        expecting("a JSON object"),
      ),
      response: {
        200: z.object({
          accountId: z.string(),
          token: z.string(),
          subscription: subscriptionView,
          apiKeys: z.object({ active: z.int() }),
        }),
      },
    }),
    (request) =>
      withCredentials(parts, request, request.body, 401, async (tx, account) => {
        await audit.record(tx, selfActor(account), "session.opened", { address: request.ip });
        return {
          accountId: account.public_id,
          token: await openSession(tx, secret, account, clock.now()),
          subscription: subscriptionOf(account, clock.now()),
          apiKeys: { active: await countKeys(tx.db, account.id, clock.now()) },
        };
      }),
  );

  api.post(
    "/api/auth/logout",
    allow(SESSION_ONLY, { tags, summary: "End this session", response: okResponse }),
    async (request) => {
      const caller = callerOf(request);
      await store.write(async (tx) => {
        await tx.db.deleteFrom("sessions").where("uid", "=", sessionOf(caller)).execute();
        await audit.record(tx, selfActor(caller.account), "session.closed");
      });
      return OK;
    },
  );

  api.get(
    "/api/me",
    allow(
      { role: "viewer", scope: "any" },
      { tags, summary: "The caller's account and workspaces", response: { 200: meView } },
    ),
    async (request) => {
      const { account, workspaceId, role } = callerOf(request);
      const workspaces = await workspacesOf(store.db, account);
      const { public_id: accountId, email } = account;
      const facts = { owner: account.is_owner === 1, totp: hasTotp(account) };
      const lastWorkspaceId = usualWorkspaceOf(account, workspaces);
      return { accountId, email, ...facts, workspaceId, role, lastWorkspaceId, workspaces };
    },
  );

  api.put(
    "/api/me/last-workspace",
    allow(SESSION_ONLY, {
      tags,
      summary: "Have the dashboard open in this request's workspace",
      response: okResponse,
    }),
    async (request) => {
      const { account, workspaceId } = callerOf(request);
      await store.write(({ db }) =>
        db
          .updateTable("accounts")
          .set({ last_workspace_id: workspaceId })
          .where("id", "=", account.id)
          .execute(),
      );
      return OK;
    },
  );

  api.post(
    "/api/auth/password",
    allow(SESSION_ONLY, {
      tags,
      summary: "Change the password, which ends every other session",
      body: bodyOf({ password, totp, newPassword: strongPassword }),
      response: okResponse,
    }),
    async (request) => {
      const { email } = callerOf(request).account;
      const { passwordHash, hmacHash } = await hashesOf(email, request.body.newPassword);
      const changes = { password_hash: passwordHash, hmac_hash: hmacHash ?? null };
      return changeAccount(request, "password.changed", changes, OK);
    },
  );

  api.post(
    "/api/auth/totp",
    allow(SESSION_ONLY, {
      tags,
      summary: "Get a secret for an authenticator. TOTP is on once a code has confirmed it",
      body: bodyOf({ password }),
      response: { 200: z.object({ secret: z.string(), uri: z.string() }) },
    }),
    async (request) => {
      const { account } = callerOf(request);
      if (hasTotp(account)) throw new Refusal(409, "TOTP is on already. Turn it off first.");
      const fresh = await newTotp(account.email);
      return changeAccount(
        request,
        "totp.begun",
        { totp_sealed: secret.seal("accounts.totp_sealed", account, fresh.secret) },
        fresh,
      );
    },
  );

  api.post(
    "/api/auth/totp/confirm",
    allow(SESSION_ONLY, {
      tags,
      summary: "Turn TOTP on",
      body: bodyOf({ totp: code }),
      response: okResponse,
    }),
    async (request) => {
      const caller = callerOf(request);
      const { account } = caller;
      if (hasTotp(account) || !account.totp_sealed) {
        throw new Refusal(409, "No TOTP secret is waiting to be confirmed.");
      }
      await store.write(async (tx) => {
        const given = { code: request.body.totp, secret, now: clock.now() };
        if (!(await useTotpCode(tx, account, given)))
          throw new Refusal(400, "totp: is not the current code");
        await endSessions(tx, account.id, sessionOf(caller));
        await audit.record(tx, selfActor(account), "totp.enabled");
      });
      return OK;
    },
  );

  api.post(
    "/api/auth/totp/disable",
    allow(SESSION_ONLY, {
      tags,
      summary: "Turn TOTP off",
      body: bodyOf({ password, totp }),
      response: okResponse,
    }),
    (request) =>
      changeAccount(request, "totp.disabled", { totp_sealed: null, totp_step: null }, OK),
  );
}
