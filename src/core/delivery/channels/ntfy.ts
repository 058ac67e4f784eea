import { z } from "zod";
import { MINUTE, SECOND } from "../../../lib/clock.ts";
import { SetupError } from "../../../lib/errors.ts";
import { bareHost, baseOf, basicAuth, credentialsOf, isLocalHost } from "../../net/address.ts";
import { jsonOf } from "../../net/outbound.ts";
import { parseTypedUrl } from "../../net/typed-url.ts";
import { DEFAULT_NTFY_URL } from "../defaults.ts";
import {
  type Channel,
  failureOf,
  isAlarm,
  isSuccess,
  type OutgoingMessage,
  textOf,
} from "./channel.ts";
import { unusedPartOf } from "./credentials.ts";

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

/** ntfy's `?auth=` is a whole `Authorization` header in base64. */
function authParameterOf(url: URL): string | undefined {
  const encoded = url.searchParams.get("auth")?.replaceAll(" ", "+") ?? "";
  const header = Buffer.from(encoded, "base64").toString().trim();
  return /^(Basic|Bearer) [!-~]+$/i.test(header) ? header : undefined;
}

function authorizationOf(url: URL): string | undefined {
  const credentials = credentialsOf(url);
  if (credentials === undefined) return authParameterOf(url);
  if (url.username && url.password) return basicAuth(credentials).authorization;
  return `Bearer ${url.username ? credentials.slice(0, -1) : credentials.slice(1)}`;
}

function flawOf(url: URL, namesServer: boolean): string | undefined {
  const unused = unusedPartOf(url, namesServer ? ["auth", "scheme"] : ["auth"]);
  if (unused) return `${unused}. An ntfy URL takes ?auth=, and ?scheme= if it names a host`;
  if (!url.searchParams.has("auth")) return undefined;
  if (credentialsOf(url)) return "give ntfy's credentials before the @ or in ?auth=, not in both";
  if (authParameterOf(url)) return undefined;
  return "ntfy's ?auth= must be “Bearer <token>” or “Basic <credentials>” in base64";
}

/** `ntfy://topic`, or `ntfy://[token@|user:password@]host/topic`. */
export const ntfy: Channel = (given, { ntfyUrl = new URL(DEFAULT_NTFY_URL) }) => {
  const url = parseTypedUrl(given, { hasPlainPath: true });
  const folders = url?.pathname.split("/").filter(Boolean) ?? [];
  const named = folders.length > 0;
  const topic = folders.pop() ?? url?.host ?? "";
  if (!url || !TOPIC.test(topic)) {
    throw new SetupError(
      "an ntfy URL is ntfy://topic or ntfy://host/topic, and a topic is up to 64 letters, digits, - and _",
    );
  }
  const server = named ? serverOf(url, folders) : ntfyUrl;
  const authorization = authorizationOf(url) ?? authParameterOf(server);
  const headers = authorization ? { authorization } : basicAuth(credentialsOf(server));
  const shown = new URL(url);
  shown.searchParams.delete("auth");
  return {
    url: given,
    shown: `ntfy://${url.host}${url.pathname}${shown.search}`,
    flaw: flawOf(url, named),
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
