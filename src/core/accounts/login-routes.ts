import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { allow, ROLES } from "../http/access.ts";
import { bodyOf, expecting, text } from "../http/fields.ts";
import { Refusal } from "../http/refusal.ts";
import { clientOf, type Server } from "../http/server.ts";
import type { Tx } from "../store/store.ts";
import { type AccountParts, findAccount } from "./accounts.ts";
import { type Account, atHome, type Caller } from "./caller.ts";
import { callerOf } from "./guard.ts";
import { countKeys } from "./keys.ts";
import { hashPassword, isPassword, strongPassword } from "./passwords.ts";
import { endSessions, openSession } from "./sessions.ts";
import { subscriptionOf, subscriptionView } from "./signup-routes.ts";
import { countGuess, forgiveGuess } from "./throttle.ts";
import { hasTotp, newTotp, spendCode } from "./totp.ts";

const tags = ["Accounts"];
const IN_PERSON = { role: "viewer", scope: "session", vital: true } as const;

const password = z.string(expecting("a string")).min(1, "is missing").max(1024, "is too long");
const code = z.string(expecting("a string")).max(20, "is too long");
const totp = code.optional().describe("The current code, if the account has TOTP");
const done = { 200: z.object({ ok: z.literal(true) }) };
const OK = { ok: true } as const;

const meView = z.object({
  accountId: z.string(),
  email: z.string(),
  owner: z.boolean(),
  totp: z.boolean(),
  workspaceId: z.int(),
  role: z.enum(ROLES),
  workspaces: z.array(z.object({ id: z.int(), name: z.string(), role: z.enum(ROLES) })),
});

export type Me = z.infer<typeof meView>;

interface Proof {
  email: string;
  password: string;
  totp?: string | undefined;
}

const sessionOf = ({ credential }: Caller): string =>
  "session" in credential ? credential.session : "";

export function addLoginRoutes(api: Server, parts: AccountParts): void {
  const { store, secret, clock, audit } = parts;

  /** Does `work` for someone who has proved who they are. Every such proof is throttled. */
  async function proved<T>(
    request: FastifyRequest,
    proof: Proof,
    status: 401 | 403,
    work: (tx: Tx, account: Account) => Promise<T>,
  ): Promise<T> {
    const wrong = new Refusal(status, "Invalid credentials", { code: "INVALID_CREDENTIALS" });
    const stored = (await findAccount(store.db, proof.email))?.password_hash;
    // Guesses at an old password do not count against a new one.
    const guess = { address: clientOf(request), email: `${proof.email} ${stored ?? ""}` };
    await store.write((tx) => countGuess(tx, secret, guess, clock.now()));
    if (!(await isPassword(proof.password, stored))) throw wrong;
    return store.write(async (tx) => {
      const account = await findAccount(tx.db, proof.email);
      // A reset may have come in between.
      if (!account || account.password_hash !== stored) throw wrong;
      if (hasTotp(account)) {
        const given = { code: proof.totp ?? "", secret, now: clock.now() };
        if (!(await spendCode(tx, account, given))) {
          const problem = proof.totp ? "is wrong, or has been used" : "is missing";
          throw new Refusal(status, `totp: the authenticator's code ${problem}`, {
            code: "TOTP_REQUIRED",
          });
        }
      }
      await forgiveGuess(tx, secret, guess);
      return work(tx, account);
    });
  }

  /** For a change that a stolen session alone must not be able to make. */
  function confirmed<T>(
    request: FastifyRequest & { body: Omit<Proof, "email"> },
    action: string,
    changes: Partial<Account>,
    result: T,
  ): Promise<T> {
    const caller = callerOf(request);
    const proof = { ...request.body, email: caller.account.email };
    return proved(request, proof, 403, async (tx, account) => {
      await tx.db.updateTable("accounts").set(changes).where("id", "=", account.id).execute();
      if (changes.password_hash) await endSessions(tx, account.id, sessionOf(caller));
      await audit.record(tx, atHome(account), action);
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
      proved(request, request.body, 401, async (tx, account) => {
        await audit.record(tx, atHome(account), "session.opened", { address: request.ip });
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
    allow(IN_PERSON, { tags, summary: "End this session", response: done }),
    async (request) => {
      const caller = callerOf(request);
      await store.write(async (tx) => {
        await tx.db.deleteFrom("sessions").where("uid", "=", sessionOf(caller)).execute();
        await audit.record(tx, atHome(caller.account), "session.closed");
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
      const workspaces = await store.db
        .selectFrom("members")
        .innerJoin("workspaces", "workspaces.id", "members.workspace_id")
        .select(["id", "name", "role"])
        .where("account_id", "=", account.id)
        .orderBy("added_at")
        .execute();
      const { public_id: accountId, email } = account;
      const facts = { owner: account.is_owner === 1, totp: hasTotp(account) };
      return { accountId, email, ...facts, workspaceId, role, workspaces };
    },
  );

  api.post(
    "/api/auth/password",
    allow(IN_PERSON, {
      tags,
      summary: "Change the password, which ends every other session",
      body: bodyOf({ password, totp, newPassword: strongPassword }),
      response: done,
    }),
    async (request) => {
      const password_hash = await hashPassword(request.body.newPassword);
      return confirmed(request, "password.changed", { password_hash }, OK);
    },
  );

  api.post(
    "/api/auth/totp",
    allow(IN_PERSON, {
      tags,
      summary: "Get a secret for an authenticator. TOTP is on once a code has confirmed it",
      body: bodyOf({ password }),
      response: { 200: z.object({ secret: z.string(), uri: z.string() }) },
    }),
    async (request) => {
      const { account } = callerOf(request);
      if (hasTotp(account)) throw new Refusal(409, "TOTP is on already. Turn it off first.");
      const fresh = await newTotp(account.email);
      return confirmed(request, "totp.begun", { totp_sealed: secret.seal(fresh.secret) }, fresh);
    },
  );

  api.post(
    "/api/auth/totp/confirm",
    allow(IN_PERSON, {
      tags,
      summary: "Turn TOTP on",
      body: bodyOf({ totp: code }),
      response: done,
    }),
    async (request) => {
      const caller = callerOf(request);
      const { account } = caller;
      if (hasTotp(account) || !account.totp_sealed) {
        throw new Refusal(409, "No TOTP secret is waiting to be confirmed.");
      }
      await store.write(async (tx) => {
        const given = { code: request.body.totp, secret, now: clock.now() };
        if (!(await spendCode(tx, account, given)))
          throw new Refusal(400, "totp: is not the current code");
        await endSessions(tx, account.id, sessionOf(caller));
        await audit.record(tx, atHome(account), "totp.enabled");
      });
      return OK;
    },
  );

  api.post(
    "/api/auth/totp/disable",
    allow(IN_PERSON, {
      tags,
      summary: "Turn TOTP off",
      body: bodyOf({ password, totp }),
      response: done,
    }),
    (request) => confirmed(request, "totp.disabled", { totp_sealed: null, totp_step: null }, OK),
  );
}
