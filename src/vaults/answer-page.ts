import type { FastifyReply } from "fastify";
import type { AccountParts } from "../accounts/index.ts";
import { oneLine } from "../base/text.ts";
import { escapeHtml, PAGE_HEADERS } from "../http/pages.ts";
import type { Server } from "../http/server.ts";
import { ANSWER_PATH, findAnswerable } from "../notify/answer-links.ts";
import { type Endpoint, findEndpoint } from "../notify/endpoints.ts";
import type { Db } from "../store/store.ts";
import { type NamedAlert, namedAlerts, nameOf } from "./announcements.ts";
import { answer, awaits, partyOf } from "./answers.ts";

function show(reply: FastifyReply, heading: string, content: string): FastifyReply {
  const headers = { ...PAGE_HEADERS, "cache-control": "no-store", "x-robots-tag": "noindex" };
  return reply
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

function showAlert(reply: FastifyReply, alert: NamedAlert, open: boolean): FastifyReply {
  const name = escapeHtml(oneLine(nameOf(alert)));
  const facts = `<p><strong>${name}</strong> on ${alert.network}, by the transaction <code>${alert.txid}</code>.</p>`;
  const warning = "It does not protect the coins: if it was not you, rescue them now.";
  if (open) {
    const form = `<form method="post"><button class="danger">Acknowledge</button></form>`;
    return show(
      reply,
      "A vault is being opened",
      `${facts}<p>Acknowledging stops the reminders. ${warning}</p>${form}`,
    );
  }
  if (alert.superseded_at === null) {
    return show(reply, "Acknowledged", `${facts}<p>The reminders have stopped. ${warning}</p>`);
  }
  const advice = "<p>The vault has been opened again since. Answer the newest message.</p>";
  return show(reply.code(409), "There is a newer alert", facts + advice);
}

/** The link in an alert. Only a POST answers, since scanners and previews follow links. */
export async function addAnswerPage(server: Server, parts: AccountParts): Promise<void> {
  const { store, secret, clock, audit } = parts;

  async function find(db: Db, token: string): Promise<[NamedAlert, Endpoint] | undefined> {
    const message = await findAnswerable(db, secret, token);
    if (!message) return undefined;
    const alert = await namedAlerts(db)
      .where("alerts.id", "=", message.alert_id)
      .executeTakeFirst();
    const endpoint = await findEndpoint(db, message.endpoint_id);
    return alert && endpoint && [alert, endpoint];
  }

  await server.register(async (pages) => {
    pages.removeAllContentTypeParsers();
    pages.addContentTypeParser("*", { parseAs: "buffer", bodyLimit: 4096 }, async () => undefined);
    pages.route<{ Params: { token: string } }>({
      method: ["GET", "POST"],
      url: `${ANSWER_PATH}/:token`,
      async handler({ method, params }, reply) {
        const found = await find(store.db, params.token);
        if (!found) {
          const advice =
            "<p>It may be cut short or old, or its vault or channel was deleted. Open alerts are in the dashboard.</p>";
          return show(reply.code(404), "This link does not work", advice);
        }
        const [alert, { id, kind, workspace_id: workspaceId }] = found;
        if (method !== "POST")
          return showAlert(reply, alert, awaits(alert, partyOf(alert, workspaceId)));
        const who = { actor: `the link sent to ${kind} ${id}`, workspaceId };
        await store.write((tx) => answer(tx, alert, who, { audit, now: clock.now() }));
        return showAlert(reply, alert, false);
      },
    });
  });
}
