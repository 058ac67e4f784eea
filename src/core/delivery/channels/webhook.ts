import { SetupError } from "../../../lib/errors.ts";
import { bareHost, basicAuth, credentialsOf } from "../../net/address.ts";
import type { Reply } from "../../net/outbound.ts";
import { type Channel, failureOf, isSuccess, type Note, type Trip } from "./channel.ts";
import { signatureHeaders } from "./signatures.ts";

/** Standard Webhooks takes these too as signs of a receiver under load. */
const OVERLOADED = [502, 504];

function bodyOf(note: Note): string {
  const { id, type, at, eventId, network, data, title, body, reminder, simulation } = note;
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
    acknowledgeUrl: note.answerUrl ?? null,
    freezeUrl: note.freezeUrl,
  });
}

const addressOf = (url: URL): string => url.origin + url.pathname + url.search;

export function postSigned(url: URL, id: string, body: string, trip: Trip): Promise<Reply> {
  const headers = { ...basicAuth(credentialsOf(url)), ...signatureHeaders(id, body, trip) };
  return trip.post(addressOf(url), body, headers);
}

/** `http(s)://…`: a signed POST of JSON. */
export const webhook: Channel = (given) => {
  if (!URL.canParse(given)) throw new SetupError("it is not a valid URL");
  const url = new URL(given);
  return {
    url: given,
    shown: credentialsOf(url) ? addressOf(url) : given,
    label: url.origin,
    host: bareHost(url),
    async send(note, trip) {
      const reply = await postSigned(url, note.id, bodyOf(note), trip);
      if (isSuccess(reply)) return { kind: "delivered", status: reply.status };
      const failure = failureOf(reply);
      if (reply.status === 410) return { ...failure, kind: "gone" };
      return OVERLOADED.includes(reply.status) ? { ...failure, kind: "throttled" } : failure;
    },
  };
};
