import { z } from "zod";
import { recordEvents } from "../delivery/events.ts";
import { allow, ROLES } from "../http/access.ts";
import { bodyOf, oneOf, text, time } from "../http/fields.ts";
import { Refusal } from "../http/refusal.ts";
import type { Server } from "../http/server.ts";
import type { Db } from "../store/store.ts";
import { requireFullUnlock } from "./access-tokens.ts";
import { emailAddress, findAccount } from "./accounts.ts";
import { announceExposure, type ExposureParts, exposureEvent } from "./announcing.ts";
import { callerOf } from "./auth.ts";
import type { Caller } from "./caller.ts";
import { pauseChannelsOf } from "./former-admins.ts";
import { revokeKeys } from "./keys.ts";

const MAX_MEMBERS = 100;

const tags = ["Members"];
const READ = { role: "viewer", scope: "members:read" } as const;
const REMOVE = { role: "viewer", scope: "members:write" } as const;
const MANAGE = { role: "admin", scope: "members:write" } as const;
const params = z.object({ accountId: text(100) });

const memberView = z.object({
  accountId: z.string(),
  email: z.string(),
  role: z.enum(ROLES),
  founder: z.boolean().describe("A workspace's first account stays its admin for good"),
  addedAt: time,
  approver: z.boolean().describe("Their word counts with the co-signer. See /api/approvers"),
});

export type MemberView = z.infer<typeof memberView>;

type Member = MemberView & { id: number };

async function membersOf(db: Db, { workspaceId }: Caller): Promise<Member[]> {
  const rows = await db
    .selectFrom("members")
    .innerJoin("accounts", "accounts.id", "members.account_id")
    .select(["id", "public_id as accountId", "email", "role", "added_at as addedAt"])
    .select(["accounts.workspace_id as home", "approver"])
    .where("members.workspace_id", "=", workspaceId)
    .orderBy("added_at")
    .orderBy("id")
    .execute();
  return rows.map(({ home, approver, ...member }) => ({
    ...member,
    founder: home === workspaceId,
    approver: approver === 1,
  }));
}

async function changeableMember(db: Db, caller: Caller, accountId: string): Promise<Member> {
  const member = (await membersOf(db, caller)).find((one) => one.accountId === accountId);
  if (!member) throw new Refusal(404, "There is no such member.");
  // Otherwise a thief would first remove everyone who could reject a spend.
  if (member.approver && member.id !== caller.account.id) {
    throw new Refusal(409, "This member is an approver. End that first, at /api/approvers.");
  }
  if (!member.founder) return member;
  throw new Refusal(403, "A workspace's founder stays its admin, so that it always has one.");
}

export function addMemberRoutes(api: Server, parts: ExposureParts): void {
  const { store, clock, audit } = parts;
  api.get(
    "/api/members",
    allow(READ, {
      tags,
      summary: "List the workspace's members",
      response: { 200: z.object({ members: z.array(memberView) }) },
    }),
    async (request) => ({ members: await membersOf(store.db, callerOf(request)) }),
  );

  api.post(
    "/api/members",
    allow(MANAGE, {
      tags,
      summary: "Add an account to the workspace",
      body: bodyOf({ email: emailAddress, role: oneOf(ROLES) }),
      response: { 201: memberView },
    }),
    async (request, reply) => {
      const caller = callerOf(request);
      const { email, role } = request.body;
      // A member's own login would have no lock.
      requireFullUnlock(caller, clock.now());
      const member = await store.write(async (tx) => {
        const account = await findAccount(tx.db, email);
        if (!account) throw new Refusal(404, "email: has no account on this tower");
        if ((await membersOf(tx.db, caller)).length >= MAX_MEMBERS) {
          throw new Refusal(409, `A workspace may have ${MAX_MEMBERS} members.`);
        }
        const addedAt = clock.now();
        const news = await exposureEvent(tx.db, parts, caller, `${email} was added, as ${role}`);
        const added = await tx.db
          .insertInto("members")
          .values({
            workspace_id: caller.workspaceId,
            account_id: account.id,
            role,
            added_at: addedAt,
            sponsor_id: news ? caller.account.id : null,
          })
          .onConflict((conflict) => conflict.doNothing())
          .returning("role")
          .executeTakeFirst();
        if (!added) throw new Refusal(409, "email: is a member already");
        await audit.record(tx, caller, "member.added", { email, role });
        if (news) await recordEvents(tx, [news]);
        const accountId = account.public_id;
        return { accountId, email, role, founder: false, approver: false, addedAt };
      });
      return reply.code(201).send(member);
    },
  );

  api.put(
    "/api/members/:accountId",
    allow(MANAGE, {
      tags,
      summary: "Change a member's role. One who is no longer an admin has their channels paused",
      params,
      body: bodyOf({ role: oneOf(ROLES) }),
      response: { 200: memberView },
    }),
    (request) =>
      store.write(async (tx) => {
        const caller = callerOf(request);
        const member = await changeableMember(tx.db, caller, request.params.accountId);
        const { role } = request.body;
        requireFullUnlock(caller, clock.now());
        await tx.db
          .updateTable("members")
          .set({ role })
          .where((eb) => eb.and({ workspace_id: caller.workspaceId, account_id: member.id }))
          .execute();
        await audit.record(tx, caller, "member.changed", { email: member.email, role });
        const announce = () =>
          announceExposure(tx, parts, caller, `${member.email} is now ${role}`);
        const former = {
          email: member.email,
          workspaceId: caller.workspaceId,
          fate: "is no longer an admin",
        };
        await (role === "admin" ? announce() : pauseChannelsOf(tx, former, clock.now(), announce));
        return { ...member, role };
      }),
  );

  api.delete(
    "/api/members/:accountId",
    allow(REMOVE, {
      tags,
      summary: "Leave the workspace, or as an admin remove anyone. Their keys to it are revoked",
      params,
      response: {
        200: z.object({
          deleted: z.string(),
          webhookIds: z
            .array(z.int())
            .describe("Channels whose URL they chose, which are now paused"),
        }),
      },
    }),
    (request) =>
      store.write(async (tx) => {
        const caller = callerOf(request);
        const member = await changeableMember(tx.db, caller, request.params.accountId);
        if (caller.role !== "admin" && member.id !== caller.account.id) {
          throw new Refusal(403, "Only an admin may remove someone else.");
        }
        const theirs = { workspace_id: caller.workspaceId, account_id: member.id };
        await tx.db
          .deleteFrom("members")
          .where((eb) => eb.and(theirs))
          .execute();
        await revokeKeys(tx, theirs, clock.now());
        await audit.record(tx, caller, "member.removed", { email: member.email });
        const former = {
          email: member.email,
          workspaceId: caller.workspaceId,
          fate: "is no longer a member",
        };
        const webhookIds = await pauseChannelsOf(tx, former, clock.now(), () =>
          announceExposure(tx, parts, caller, `${member.email} is no longer a member`),
        );
        return { deleted: member.accountId, webhookIds };
      }),
  );
}
