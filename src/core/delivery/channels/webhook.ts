import { SetupError } from "../../../lib/errors.ts";
import { bareHost, basicAuth, credentialsOf } from "../../net/address.ts";
import type { Reply } from "../../net/outbound.ts";
import { parseTypedUrl, urlOf } from "../../net/typed-url.ts";
import {
  type Channel,
  failureOf,
  isSuccess,
  type OutgoingMessage,
  type SendContext,
} from "./channel.ts";
import { ENCODE_THE_PASSWORD } from "./credentials.ts";
import { signatureHeaders } from "./signatures.ts";

/** Standard Webhooks takes these too as signs of a receiver under load. */
const OVERLOADED = [502, 504];

function bodyOf(outgoing: OutgoingMessage): string {
  const { id, type, at, eventId, network, data, title, body, reminder, simulation } = outgoing;
  if (type === "high_value_transaction") {
    return JSON.stringify({ event: type, ...data, ...(simulation && { simulation }) });
  }
  return JSON.stringify({
    id,
    type,
    // 0watch's name for the type.
    event: type,
    timestamp: new Date(at).toISOString(),
    eventId,
    network,
    data,
    summary: { title, body },
    reminder,
    simulation,
    acknowledgeUrl: outgoing.answerUrl ?? null,
    freezeUrl: outgoing.freezeUrl,
  });
}

const addressOf = (url: URL): string => url.origin + url.pathname + url.search;

export function postSigned(
  url: URL,
  id: string,
  body: string,
  context: SendContext,
): Promise<Reply> {
  const headers = { ...basicAuth(credentialsOf(url)), ...signatureHeaders(id, body, context) };
  return context.post(addressOf(url), body, headers);
}

/** A path may hold an @ too, so a password is taken unescaped only where nothing else makes sense. */
export function webhookUrlOf(given: string): URL {
  const hasOnePassword = /^\w+:\/\/[^/?#@]*:[^@]*[^/@]@[^@]+$/.test(given);
  const url =
    urlOf(given) ?? (hasOnePassword ? parseTypedUrl(given, { hasPlainPath: true }) : undefined);
  if (url) return url;
  const advice = given.includes("@") ? `. Check its host and port, ${ENCODE_THE_PASSWORD}` : "";
  throw new SetupError(`it is not a valid URL${advice}`);
}

/** In `https://user:12/34@example.com/`, a parser sees the host `user` and the port 12. */
function mayHidePassword(url: URL, given: string): boolean {
  if (!urlOf(given) || !/^\w+:\/\/[^/?#]*:/.test(given)) return false;
  if (url.hash.includes("@") || /^\w+:\/\/[^/?#@]*:[/?].*@/.test(given)) return true;
  const isBareName = /^(?!localhost$)[^.:]+$/.test(url.hostname);
  const laterHost = url.protocol === "https:" ? /@[\w[]/ : /@[\w.-]+(:\d|\/)/;
  return isBareName && laterHost.test(url.pathname + url.search);
}

/** `http(s)://…`: a signed POST of JSON. */
export const webhook: Channel = (given) => {
  const url = webhookUrlOf(given);
  return {
    url: given,
    shown: credentialsOf(url) ? addressOf(url) : given,
    label: url.origin,
    flaw: mayHidePassword(url, given)
      ? `it is unclear where its host begins, so ${ENCODE_THE_PASSWORD}`
      : undefined,
    host: bareHost(url),
    async send(outgoing, context) {
      const body = outgoing.formatted ?? bodyOf(outgoing);
      const reply = await postSigned(url, outgoing.id, body, context);
      if (isSuccess(reply)) return { kind: "delivered", status: reply.status };
      const failure = failureOf(reply);
      if (reply.status === 410) return { ...failure, kind: "gone" };
      return OVERLOADED.includes(reply.status) ? { ...failure, kind: "throttled" } : failure;
    },
  };
};
