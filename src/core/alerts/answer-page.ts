import type { FastifyReply } from "fastify";
import { findEndpoint } from "../delivery/endpoints.ts";
import type { Message } from "../delivery/messages.ts";
import { PAGE_HEADERS } from "../http/pages.ts";
import type { Server } from "../http/server.ts";
import type { Secret } from "../store/secret.ts";
import type { Store } from "../store/store.ts";
import { ANSWER_PATH, findAnswerable } from "./answer-links.ts";

/** Both texts are HTML. */
export interface AnswerPage {
  status?: number;
  heading: string;
  content: string;
}

export interface Visit {
  message: Message;
  /** Whoever holds the link, for the audit log. */
  who: { actor: string; workspaceId: number | null };
  answering: boolean;
}

/** Shows one kind of alert, and takes its answer. Undefined for another kind, or one that is gone. */
export type Answerer = (visit: Visit) => Promise<AnswerPage | undefined>;

const BROKEN: AnswerPage = {
  status: 404,
  heading: "This link does not work",
  content:
    "<p>It may be cut short or old, or its vault, wallet or channel was deleted. Open alerts are in the dashboard.</p>",
};

/** An alert's facts, with the button if it is `open`. `advice` follows "if it was not you". */
export function alertPage(
  heading: string,
  facts: string,
  advice: string,
  open: boolean,
): AnswerPage {
  const warning = `It does not protect the coins: if it was not you, ${advice}.`;
  if (!open) {
    const content = `${facts}<p>The reminders have stopped. ${warning}</p>`;
    return { heading: "Acknowledged", content };
  }
  const form = `<form method="post"><button class="danger">Acknowledge</button></form>`;
  const content = `${facts}<p>Acknowledging stops the reminders. ${warning}</p>${form}`;
  return { heading, content };
}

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

/** A page behind a link in a message. Only a POST presses its button, since scanners and previews follow links. */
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

/** The link in an alert. */
export async function addAnswerPage(
  server: Server,
  { store, secret }: { store: Store; secret: Secret },
  answerers: Answerer[],
): Promise<void> {
  async function pageFor(token: string, answering: boolean): Promise<AnswerPage> {
    const message = await findAnswerable(store.db, secret, token);
    const endpoint = message && (await findEndpoint(store.db, message.endpoint_id));
    if (!message || !endpoint) return BROKEN;
    const { kind, id, workspace_id: workspaceId } = endpoint;
    const who = { actor: `the link sent to ${kind} ${id}`, workspaceId };
    for (const answerer of answerers) {
      const page = await answerer({ message, who, answering });
      if (page) return page;
    }
    return BROKEN;
  }

  await addLinkPage(server, ANSWER_PATH, pageFor);
}
