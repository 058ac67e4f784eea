import type { FastifyReply } from "fastify";
import { findEndpoint, isDisowned } from "../delivery/endpoints.ts";
import { mergeIncident } from "../delivery/fan-out.ts";
import { isAlert, ownersWorkspace } from "../delivery/messages.ts";
import { escapeHtml, PAGE_HEADERS } from "../http/pages.ts";
import type { Server } from "../http/server.ts";
import type { Secret } from "../store/secret.ts";
import { type Store, writeUnderLock } from "../store/store.ts";
import { type AlertKind, type AnswerParts, acknowledge, coveredBy, partyOf } from "./alerts.ts";
import { ANSWER_PATH, findMessage } from "./answer-links.ts";
import { currentEvents } from "./reminding.ts";

export interface PageParts extends AnswerParts {
  store: Store;
  secret: Secret;
}

/** `heading` and `content` are HTML. */
export interface AnswerPage {
  status?: number;
  heading: string;
  content: string;
}

const BROKEN: AnswerPage = {
  status: 404,
  heading: "This link does not work",
  content:
    "<p>It may be cut short or old, or its channel was deleted or taken from its maker. Open alerts are in the dashboard.</p>",
};

const CAVEAT = "It does not protect the coins.";
const TO_DASHBOARD = '<p><a href="../">Open the dashboard</a> to see what can be done.</p>';

/** How many of an incident's alerts the page's text is built from. The button answers them all. */
const MOST_SHOWN = 500;

function show(reply: FastifyReply, { status = 200, heading, content }: AnswerPage): FastifyReply {
  const headers = { ...PAGE_HEADERS, "cache-control": "no-store", "x-robots-tag": "noindex" };
  return reply
    .code(status)
    .headers(headers)
    .type("text/html; charset=utf-8")
    .send(`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${heading} · Belfry</title>
<link rel="stylesheet" href="../assets/index.css">
<link rel="icon" href="../bell.svg">
<main class="door"><h1>${heading}</h1>${content}</main>
</html>`);
}

/**
 * A page behind a link in a message. Only a POST acts, since mail scanners and previews follow
 * links.
 */
export async function addLinkPage(
  server: Server,
  path: string,
  pageFor: (token: string, pressed: boolean) => Promise<AnswerPage>,
): Promise<void> {
  await server.register(async (pages) => {
    pages.removeAllContentTypeParsers();
    pages.addContentTypeParser("*", { parseAs: "buffer", bodyLimit: 4096 }, async () => undefined);
    pages.route<{ Params: { token: string } }>({
      method: ["GET", "POST"],
      url: `${path}/:token`,
      handler: async ({ method, params }, reply) =>
        show(reply, await pageFor(params.token, method === "POST")),
    });
  });
}

function paragraphs(text: string): string {
  const html = escapeHtml(text).replace(/\b(0x)?[0-9a-f]{64}\b/g, "<code>$&</code>");
  return `<p>${html.split("\n\n").join("</p><p>")}</p>`;
}

/** Serves the page behind an alert's answer link. */
export async function addAnswerPage(
  server: Server,
  parts: PageParts,
  kinds: AlertKind[],
): Promise<void> {
  const { store, secret, clock } = parts;
  const { db } = store;

  async function pageFor(token: string, pressed: boolean): Promise<AnswerPage> {
    const message = await findMessage(db, secret, token);
    if (!message || !isAlert(message)) return BROKEN;
    const endpoint = await findEndpoint(db, message.endpoint_id);
    const query = db.selectFrom("alert_states").selectAll();
    const state = await query.where("id", "=", message.alert_state_id).executeTakeFirst();
    const kind = kinds.find(({ type }) => type === message.type);
    if (!endpoint || !state || !kind || isDisowned(endpoint)) return BROKEN;

    const subject = `<p><strong>${escapeHtml(message.title.replace(/^Reminder: /, ""))}</strong></p>`;
    const answered = {
      heading: "Acknowledged",
      content: `${subject}<p>The reminders have stopped. ${CAVEAT}</p>${TO_DASHBOARD}`,
    };
    const over = { heading: "This is over", content: `${subject}<p>That no longer holds.</p>` };
    const open = await coveredBy(db, state.incident, message, endpoint)
      .orderBy("id")
      .limit(MOST_SHOWN)
      .execute();
    if (open.length === 0) {
      if (state.ended !== "superseded") return state.ended ? over : answered;
      const content = `${subject}<p>Something has happened since. Answer the newest message.</p>`;
      return { status: 409, heading: "There is a newer alert", content };
    }
    if (pressed) {
      const actor = `the link sent to ${endpoint.kind} ${endpoint.id}`;
      const who = { actor, workspaceId: endpoint.workspace_id, visibility: partyOf(endpoint) };
      await writeUnderLock(store, async (tx) => {
        const covered = await coveredBy(tx.db, state.incident, message, endpoint).execute();
        const subjectIds = covered.map(({ subject_id }) => subject_id);
        await acknowledge(tx, parts, kind, subjectIds, who);
      });
      return answered;
    }
    const news = (await currentEvents(db, kind, open, clock.now())).map(([, one]) => one);
    if (news.length === 0) return over;
    const owners = (await ownersWorkspace(db).executeTakeFirst())?.workspace_id;
    const { title, body } = mergeIncident(news, endpoint.workspace_id ?? owners);
    const form = `<form method="post"><button class="danger">Acknowledge</button></form>`;
    const content = `${paragraphs(body)}<p>Acknowledging stops the reminders. ${CAVEAT}</p>${form}${TO_DASHBOARD}`;
    return { heading: escapeHtml(title), content };
  }

  await addLinkPage(server, ANSWER_PATH, pageFor);
}
