import type { FastifyReply, FastifyRequest } from "fastify";
import { type AccountParts, callerIfAny, holderOf, planOf } from "../../core/accounts/index.ts";
import { accessOf } from "../../core/http/access.ts";
import { outerRequestOf } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { GroupCommit } from "../../core/store/group-commit.ts";
import type { Pruner } from "../../core/store/prune.ts";
import type { Db } from "../../core/store/store.ts";
import { DAY, type Millis, SECOND } from "../../lib/clock.ts";

const KEPT_DAYS = 30;

export const dayOf = (now: Millis): number => Math.floor(now / DAY);

export async function usageOf(db: Db, accountId: number, day: number): Promise<number> {
  const query = db.selectFrom("api_usage").select("requests").where("account_id", "=", accountId);
  return (await query.where("day", "=", day).executeTakeFirst())?.requests ?? 0;
}

/** Counts each API call against its workspace's daily quota. Watching and alerting never count. */
export function addMeter(api: Server, { store, clock }: AccountParts): void {
  const counter = new GroupCommit<{ account_id: number; day: number }, number>(
    store,
    200,
    async ({ db }, calls) => {
      const counts: number[] = [];
      for (const call of calls) {
        const { requests } = await db
          .insertInto("api_usage")
          .values({ ...call, requests: 1 })
          .onConflict((conflict) =>
            conflict
              .columns(["account_id", "day"])
              .doUpdateSet((eb) => ({ requests: eb("api_usage.requests", "+", 1) })),
          )
          .returning("requests")
          .executeTakeFirstOrThrow();
        counts.push(requests);
      }
      return counts;
    },
  );

  async function meter(request: FastifyRequest, reply: FastifyReply): Promise<void> {
    const access = accessOf(request.routeOptions.schema);
    if (typeof access !== "object" || outerRequestOf(request)) return;
    const caller = callerIfAny(request);
    if (!caller) return;
    const { account, workspaceId, credential } = caller;
    const holder =
      account.workspace_id === workspaceId ? account : await holderOf(store.db, workspaceId);
    const now = clock.now();
    const [{ tier, calls: limit }, day] = [planOf(holder, now), dayOf(now)];
    // An open dashboard polls every few seconds, and would use up a free plan's quota in minutes.
    const exempt = "session" in credential && "x-dashboard" in request.headers;
    const before = await usageOf(store.db, holder.id, day);
    const enforced = limit !== null && !exempt && !access.vital;
    let used = before;
    if (!exempt && !(enforced && before >= limit)) {
      // If the count cannot be written, serve the request anyway.
      used = await counter.write({ account_id: holder.id, day }).catch(() => before);
    }
    if (limit === null) return;
    const resetAt = (day + 1) * DAY;
    reply.headers({
      "x-ratelimit-limit": limit,
      "x-ratelimit-remaining": Math.max(limit - used, 0),
      "x-ratelimit-reset": resetAt / SECOND,
    });
    if (!enforced || (before < limit && used <= limit)) return;
    throw new Refusal(429, `Rate limit exceeded for ${tier} tier`, {
      code: "QUOTA_SPENT",
      retryAfter: resetAt - now,
      fields: { tier, resetAt },
    });
  }

  // This hook runs after the rate limit by IP address, and overwrites its headers.
  api.addHook("preParsing", meter);
}

export const pruneUsage: Pruner = async ({ db }, now) => {
  const old = db.deleteFrom("api_usage").where("day", "<", dayOf(now) - KEPT_DAYS);
  return Number((await old.executeTakeFirstOrThrow()).numDeletedRows);
};
