import { once } from "node:events";
import { createServer, type Server } from "node:http";
import { SECOND } from "../../lib/clock.ts";
import { codeOf, reasonOf } from "../../lib/errors.ts";

const CHALLENGE = /^\/\.well-known\/acme-challenge\/([\w-]+)$/;

/** All that a tower on HTTPS says to strangers in plain HTTP: a challenge's answer, or a redirect. */
export function createPlainServer(
  publicUrl: () => string,
  answerTo: (token: string) => Promise<string | undefined> | undefined,
): Server {
  const server = createServer(async ({ url = "/" }, reply) => {
    const token = CHALLENGE.exec(url)?.[1];
    reply.setHeader("connection", "close");
    try {
      if (!token) {
        const path = url.startsWith("/") ? url : "/";
        reply.writeHead(308, { location: publicUrl() + path }).end();
        return;
      }
      const answer = await answerTo(token);
      reply.writeHead(answer ? 200 : 404, { "content-type": "text/plain" }).end(answer);
    } catch {
      reply.writeHead(503).end();
    }
  });
  return server.setTimeout(10 * SECOND);
}

/** Returns why it cannot listen, if so. That must not stop the tower. */
export async function tryToListen(
  server: Server,
  port: number,
  host?: string,
): Promise<string | undefined> {
  try {
    if (!server.listening) await once(server.listen({ port, host }), "listening");
    return undefined;
  } catch (error) {
    const remedy =
      codeOf(error) === "EACCES"
        ? "Give Belfry CAP_NET_BIND_SERVICE, or forward port 80 to an --acme-port above 1023."
        : "Free it, or have port 80 forwarded to another --acme-port.";
    return `Cannot listen on port ${port} for the authority's challenge (${reasonOf(error)}). ${remedy}`;
  }
}
