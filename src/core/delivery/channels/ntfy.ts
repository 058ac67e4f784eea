import { z } from "zod";
import { MINUTE, SECOND } from "../../../lib/clock.ts";
import { SetupError } from "../../../lib/errors.ts";
import { bareHost, baseOf, basicAuth, credentialsOf, isLocalHost } from "../../net/address.ts";
import { jsonOf } from "../../net/outbound.ts";
import { DEFAULT_NTFY_URL } from "../defaults.ts";
import {
  type Channel,
  failureOf,
  isAlarm,
  isSuccess,
  type OutgoingMessage,
  textOf,
} from "./channel.ts";

const TOPIC = /^[-_A-Za-z0-9]{1,64}$/;
const DAILY_QUOTA = 42908;

const errorSchema = z.object({ code: z.number(), error: z.string() });

function publication(topic: string, outgoing: OutgoingMessage): string {
  const button = { action: "http", label: "Acknowledge", method: "POST", clear: true };
  return JSON.stringify({
    topic,
    title: outgoing.title,
    message: textOf(outgoing),
    priority: isAlarm(outgoing) ? 5 : 3,
    tags: isAlarm(outgoing) ? ["rotating_light"] : [],
    actions: outgoing.answerUrl ? [{ ...button, url: outgoing.answerUrl }] : [],
  });
}

/** A server on one's own network seldom has a certificate, so that is spoken to in plain HTTP. */
function serverOf(url: URL, folders: string[]): URL {
  const scheme = url.searchParams.get("scheme") ?? (isLocalHost(bareHost(url)) ? "http" : "https");
  const server = `${scheme}://${url.host}/${folders.join("/")}`;
  if (/^https?$/.test(scheme) && URL.canParse(server)) return new URL(server);
  throw new SetupError("an ntfy URL needs a valid host, and its ?scheme= is http or https");
}

/** `ntfy://topic`, or `ntfy://[token@|user:password@]host/topic`. */
export const ntfy: Channel = (given, { ntfyUrl = new URL(DEFAULT_NTFY_URL) }) => {
  const url = URL.canParse(given) ? new URL(given) : undefined;
  const folders = url?.pathname.split("/").filter(Boolean) ?? [];
  const named = folders.length > 0;
  const topic = folders.pop() ?? url?.host ?? "";
  if (!url || !TOPIC.test(topic)) {
    throw new SetupError(
      "an ntfy URL is ntfy://topic or ntfy://host/topic, and a topic is up to 64 letters, digits, - and _",
    );
  }
  const server = named ? serverOf(url, folders) : ntfyUrl;
  const token = Boolean(url.username) !== Boolean(url.password) && (url.username || url.password);
  const headers = token
    ? { authorization: `Bearer ${token}` }
    : basicAuth(credentialsOf(url) ?? credentialsOf(server));
  return {
    url: given,
    shown: `ntfy://${url.host}${url.pathname}${url.search}`,
    label: `ntfy at ${server.host}`,
    host: named ? bareHost(server) : undefined,
    rationed: !named || server.origin === DEFAULT_NTFY_URL,
    async send(outgoing, context) {
      const reply = await context.post(`${baseOf(server)}/`, publication(topic, outgoing), headers);
      if (isSuccess(reply)) return { kind: "delivered", status: reply.status };
      const { code, error } = errorSchema.safeParse(jsonOf(reply)).data ?? {};
      const failure = failureOf(reply, error);
      // ntfy names no time. It allows one more message every 5 s, and so many a day.
      const retryAfter = code === DAILY_QUOTA ? 15 * MINUTE : 5 * SECOND;
      return failure.kind === "throttled" ? { ...failure, retryAfter } : failure;
    },
  };
};
