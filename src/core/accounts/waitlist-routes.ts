import { z } from "zod";
import { allow } from "../http/access.ts";
import { expecting, time } from "../http/fields.ts";
import { pageFields, pageQuery, readPage } from "../http/paging.ts";
import { clientOf, type Server } from "../http/server.ts";
import { type AccountParts, emailAddress } from "./accounts.ts";
import { countGuess } from "./throttle.ts";

const tags = ["Accounts"];
const entryView = z.object({ email: z.string(), createdAt: time });

export function addWaitlistRoutes(api: Server, { store, secret, clock }: AccountParts): void {
  api.post(
    "/api/waitlist",
    allow("public", {
      tags,
      summary: "Leave an email address for the tower's owner",
      body: z.object({ email: emailAddress }, expecting("a JSON object")),
      response: { 200: z.object({ ok: z.literal(true) }) },
    }),
    (request) =>
      store.write(async (tx) => {
        const now = clock.now();
        await countGuess(tx, secret, { address: `waitlist ${clientOf(request)}` }, now);
        await tx.db
          .insertInto("waitlist")
          .values({ email: request.body.email, created_at: now })
          .onConflict((conflict) => conflict.column("email").doNothing())
          .execute();
        return { ok: true } as const;
      }),
  );

  api.get(
    "/api/waitlist",
    allow(
      { role: "owner", scope: "members:read" },
      {
        tags,
        summary: "List the addresses that were left, the newest first",
        querystring: pageQuery(100, 1000),
        response: { 200: z.object({ waitlist: z.array(entryView), ...pageFields }) },
      },
    ),
    async ({ query }) => {
      const all = store.db
        .selectFrom("waitlist")
        .select(["id", "email", "created_at as createdAt"]);
      const [waitlist, page] = await readPage(all, query);
      return { waitlist, ...page };
    },
  );
}
