// What the tower's owner does to other people's accounts.
import { z } from "zod";
import type { Millis } from "../../lib/clock.ts";
import { allow } from "../http/access.ts";
import { bodyOf, text, time, truth } from "../http/fields.ts";
import { pageFields, pageQuery, readPage } from "../http/paging.ts";
import { Refusal } from "../http/refusal.ts";
import type { Server } from "../http/server.ts";
import type { Tx } from "../store/store.ts";
import { requireFullUnlock } from "./access-tokens.ts";
import { type AccountParts, createAccount, emailAddress } from "./accounts.ts";
import { callerOf } from "./auth.ts";
import type { Account } from "./caller.ts";
import { pauseChannelsOf } from "./former-admins.ts";
import { hashesOf, strongPassword } from "./passwords.ts";
import { planOf } from "./tiers.ts";
import { endSessions } from "./tokens.ts";

const tags = ["Accounts"];
const READ = { role: "owner", scope: "members:read" } as const;
const WRITE = { role: "owner", scope: "members:write" } as const;

const accountView = z.object({
  accountId: z.string(),
  email: z.string(),
  owner: z.boolean(),
  workspaceId: z.int(),
  tier: z.string().nullable().describe("Null for an account without limits"),
  disabled: z.boolean(),
  createdAt: time,
});

export type AccountView = z.infer<typeof accountView>;

function viewAccount(account: Account, now: Millis): AccountView {
  return {
    accountId: account.public_id,
    email: account.email,
    owner: account.is_owner === 1,
    workspaceId: account.workspace_id,
    tier: account.tier && planOf(account, now).tier,
    disabled: account.disabled_at !== null,
    createdAt: account.created_at,
  };
}

/** Its own workspace's channels go on ringing, because its coins are still watched. */
async function shutOut(tx: Tx, { id, email, workspace_id }: Account, now: Millis): Promise<void> {
  await endSessions(tx, id);
  const others = await tx.db
    .selectFrom("members")
    .select("workspace_id as workspaceId")
    .where("account_id", "=", id)
    .where("workspace_id", "!=", workspace_id)
    .execute();
  for (const { workspaceId } of others)
    await pauseChannelsOf(tx, { email, workspaceId, fate: "has been disabled" }, now);
}

export function addAccountRoutes(api: Server, parts: AccountParts): void {
  const { store, clock, audit } = parts;

  api.post(
    "/api/accounts",
    allow(WRITE, {
      tags,
      summary: "Make an account for someone else",
      body: bodyOf({ email: emailAddress, password: strongPassword }),
      response: { 201: accountView.pick({ accountId: true, email: true }) },
    }),
    async (request, reply) => {
      const { email, password } = request.body;
      const { actor } = callerOf(request);
      requireFullUnlock(callerOf(request), clock.now());
      const newAccount = { email, ...(await hashesOf(email, password)), owner: false, actor };
      const { account } = await store.write((tx) => createAccount(tx, parts, newAccount));
      return reply.code(201).send({ accountId: account.public_id, email });
    },
  );

  api.get(
    "/api/accounts",
    allow(READ, {
      tags,
      summary: "List every account on the tower",
      querystring: pageQuery(100, 500),
      response: { 200: z.object({ accounts: z.array(accountView), ...pageFields }) },
    }),
    async ({ query }) => {
      const [rows, page] = await readPage(store.db.selectFrom("accounts").selectAll(), query);
      return { accounts: rows.map((row) => viewAccount(row, clock.now())), ...page };
    },
  );

  api.patch(
    "/api/accounts/:accountId",
    allow(WRITE, {
      tags,
      summary: "Disable or enable an account. A disabled one's coins are still watched and rescued",
      params: z.object({ accountId: text(100) }),
      body: bodyOf({ disabled: truth }),
      response: { 200: accountView },
    }),
    (request) =>
      store.write(async (tx) => {
        const [{ disabled }, now] = [request.body, clock.now()];
        if (!disabled) requireFullUnlock(callerOf(request), now);
        const account = await tx.db
          .updateTable("accounts")
          .set({ disabled_at: disabled ? now : null })
          .where("public_id", "=", request.params.accountId)
          .returningAll()
          .executeTakeFirst();
        if (!account) throw new Refusal(404, "There is no such account.");
        if (account.is_owner) throw new Refusal(403, "The tower's owner cannot be disabled.");
        if (disabled) await shutOut(tx, account, now);
        await audit.record(
          tx,
          callerOf(request),
          disabled ? "account.disabled" : "account.enabled",
          { email: account.email },
        );
        return viewAccount(account, now);
      }),
  );
}
