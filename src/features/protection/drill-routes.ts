import { z } from "zod";
import { DRILL_PATH, findMessage } from "../../core/alerts/answer-links.ts";
import { addLinkPage } from "../../core/alerts/answer-page.ts";
import { findEndpoint } from "../../core/delivery/endpoints.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, idParams, time, truth } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { checkView } from "../../core/protection/check.ts";
import type { Secret } from "../../core/store/secret.ts";
import { HOUR } from "../../lib/clock.ts";
import {
  type Drill,
  type DrillParts,
  drillsOf,
  latestDrill,
  reportOf,
  startDrill,
} from "./drill.ts";
import { READ, type Reader, readerOf, shownTo } from "./reader.ts";
import { tags } from "./routes.ts";

/** Each drill costs the sources requests, which every account shares. */
const DRILLS_AN_HOUR = 10;

const drillView = z.object({
  id: z.int(),
  startedAt: time,
  startedBy: z.string(),
  status: z.enum(["running", "passed", "failed"]).describe("It passes if no check has failed"),
  checks: z.array(checkView).describe("Empty while it is running"),
  answeredAt: time.nullable().describe("When a person followed the link in its message"),
  answeredBy: z.string().nullable(),
});

export type DrillView = z.infer<typeof drillView>;

async function viewDrill(parts: DrillParts, reader: Reader, drill: Drill): Promise<DrillView> {
  const checks = await reportOf(parts, drill);
  const hasFailed = checks?.some(({ state }) => state === "failed");
  return {
    id: drill.id,
    startedAt: drill.started_at,
    startedBy: drill.actor,
    status: !checks ? "running" : hasFailed ? "failed" : "passed",
    checks: shownTo(reader, checks ?? []),
    answeredAt: drill.answered_at,
    answeredBy: drill.answered_by,
  };
}

export function addDrillRoutes(api: Server, parts: DrillParts): void {
  const { store, clock } = parts;

  api.post(
    "/api/drills",
    allow(
      { role: "admin", scope: "vaults:write", ownerless: true },
      {
        tags,
        summary:
          "Start a drill. It raises no alert and broadcasts nothing, and is over within 30 s",
        body: bodyOf({
          phones: truth.default(false).describe("For the tower's owner: also push to phones"),
        }),
        response: { 201: drillView },
      },
    ),
    async (request, reply) => {
      const reader = readerOf(request);
      const isOwner = reader.visibility === "all";
      if (request.body.phones && !isOwner)
        throw new Refusal(403, "phones: only the tower's owner may include them", {
          code: "ROLE_TOO_LOW",
        });
      const recent = await drillsOf(store.db, reader)
        .where("started_at", ">", clock.now() - HOUR)
        .execute();
      if (!isOwner && recent.length >= DRILLS_AN_HOUR)
        throw new Refusal(429, `A workspace may run ${DRILLS_AN_HOUR} drills an hour.`, {
          retryAfter: HOUR,
        });
      return reply
        .code(201)
        .send(await viewDrill(parts, reader, await startDrill(parts, reader, request.body)));
    },
  );

  api.get(
    "/api/drills/latest",
    allow(READ, {
      tags,
      summary: "Get the workspace's latest drill",
      response: { 200: z.object({ drill: drillView.nullable() }) },
    }),
    async (request) => {
      const reader = readerOf(request);
      const drill = await latestDrill(store.db, reader);
      return { drill: drill ? await viewDrill(parts, reader, drill) : null };
    },
  );

  api.get(
    "/api/drills/:id",
    allow(READ, { tags, summary: "Get a drill", params: idParams, response: { 200: drillView } }),
    async (request) => {
      const reader = readerOf(request);
      const drill = await drillsOf(store.db, reader)
        .where("id", "=", request.params.id)
        .executeTakeFirst();
      if (!drill) throw new Refusal(404, "There is no such drill.");
      return viewDrill(parts, reader, drill);
    },
  );
}

/** Serves the page behind the link in a drill's message. */
export function addDrillPage(
  server: Server,
  { store, secret, clock }: DrillParts & { secret: Secret },
): Promise<void> {
  return addLinkPage(server, DRILL_PATH, async (token, pressed) => {
    const message = await findMessage(store.db, secret, token);
    const endpoint = message && (await findEndpoint(store.db, message.endpoint_id));
    const all = store.db.selectFrom("drills").selectAll();
    const drill =
      message && (await all.where("event_id", "=", message.event_id).executeTakeFirst());
    if (!drill || !endpoint)
      return {
        status: 404,
        heading: "This link does not work",
        content: "<p>It may be cut short, or old.</p>",
      };
    if (!pressed && drill.answered_at === null) {
      const form = '<form method="post"><button class="primary">Acknowledge</button></form>';
      return {
        heading: "This is a drill",
        content: `<p>It does not say how your coins stand. Answer it as you would answer an alert.</p>${form}`,
      };
    }
    const answer = { answered_at: clock.now(), answered_by: `${endpoint.kind} ${endpoint.id}` };
    if (drill.answered_at === null)
      await store.write(({ db }) =>
        db.updateTable("drills").set(answer).where("id", "=", drill.id).execute(),
      );
    return {
      heading: "The drill is answered",
      content: "<p>A real alert would reach you, and be answered, in the same way.</p>",
    };
  });
}
