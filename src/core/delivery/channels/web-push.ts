import { ECDH } from "node:crypto";
import { DAY, MINUTE, type Millis, SECOND, WEEK } from "../../../lib/clock.ts";
import { SetupError } from "../../../lib/errors.ts";
import { bareHost, credentialsOf, isLocalHost } from "../../net/address.ts";
import type { Reply } from "../../net/outbound.ts";
import { urlOf } from "../../net/typed-url.ts";
import { type Channel, failureOf, isAlarm, isSuccess, type OutgoingMessage } from "./channel.ts";
import { fitPayload } from "./push-payload.ts";

/** What is left of the 4,096 bytes that a push service must take, once encrypted (RFC 8291). */
const MAX_PAYLOAD = 3993;

/** For a service that refuses that much, as one does that relays through another. */
const SMALL_PAYLOAD = 2000;

export const SUBSCRIPTION_ENDED =
  "the browser's subscription has ended. Open Channels on that device, and turn its alerts on again";

/** As a browser's `PushSubscription.toJSON()` gives it. */
export interface PushSubscription {
  endpoint: string;
  keys: { p256dh: string; auth: string };
}

export function urlOfSubscription({ endpoint, keys }: PushSubscription): string {
  return `webpush:${endpoint}#${keys.p256dh}.${keys.auth}`;
}

function isPublicKey(key: Buffer): boolean {
  try {
    return key.equals(ECDH.convertKey(key, "prime256v1") as Buffer);
  } catch {
    return false;
  }
}

export function subscriptionOf(given: string): PushSubscription {
  const [, endpoint = "", ...texts] = /^webpush:([^#]+)#([^.#]+)\.([^.#]+)$/i.exec(given) ?? [];
  const url = urlOf(endpoint);
  if (!url) throw new SetupError("a Web Push URL is webpush:<endpoint>#<p256dh>.<auth>");
  const isPrivate = url.protocol === "http:" && isLocalHost(bareHost(url));
  if ((url.protocol !== "https:" && !isPrivate) || credentialsOf(url))
    throw new SetupError("a push endpoint is an https:// URL without a password");
  const [key, auth] = texts.map((text) => Buffer.from(text, "base64url")) as [Buffer, Buffer];
  if (!isPublicKey(key)) throw new SetupError("p256dh must be an uncompressed P-256 public key");
  if (auth.length !== 16) throw new SetupError("auth must be 16 bytes in base64url");
  const keys = { p256dh: key.toString("base64url"), auth: auth.toString("base64url") };
  return { endpoint, keys };
}

/** How long the push service keeps a message for a phone that is off. */
function lifeOf(outgoing: OutgoingMessage): Millis {
  if (outgoing.simulation) return 15 * MINUTE;
  return isAlarm(outgoing) ? WEEK : DAY;
}

/** `webpush:<endpoint>#<p256dh>.<auth>`: a browser that has subscribed in the dashboard. */
export const webPush: Channel = (given) => {
  const { endpoint, keys } = subscriptionOf(given);
  const url = new URL(endpoint);
  return {
    url: given,
    shown: `webpush:${url.origin}/…${endpoint.slice(-6)}`,
    label: `Web Push through ${url.host}`,
    host: bareHost(url),
    async send(outgoing, context) {
      const { encrypt } = await import("web-push");
      const { id, title, body, at, answerUrl, freezeUrl } = outgoing;
      const payload = { id, title, body, at, isAlarm: isAlarm(outgoing), answerUrl, freezeUrl };
      const headers = {
        authorization: await context.authorizePush(url.origin),
        "content-type": "application/octet-stream",
        "content-encoding": "aes128gcm",
        ttl: String(lifeOf(outgoing) / SECOND),
        // Only this wakes a phone that is saving its battery. A test has to show that it does.
        urgency: payload.isAlarm || outgoing.simulation ? "high" : "normal",
      };
      const post = (limit: number): Promise<Reply> => {
        const sealed = encrypt(keys.p256dh, keys.auth, fitPayload(payload, limit), "aes128gcm");
        return context.post(endpoint, sealed.cipherText, headers);
      };
      let reply = await post(MAX_PAYLOAD);
      if (reply.status === 413) reply = await post(SMALL_PAYLOAD);
      const { status } = reply;
      if (isSuccess(reply)) return { kind: "delivered", status };
      if (status === 404 || status === 410)
        return { kind: "gone", status, reason: SUBSCRIPTION_ENDED };
      // The reply's text is left out, as it may repeat the endpoint.
      const isRefused = status === 401 || status === 403;
      const advice = "the push service refuses the tower's key. Check the tower's clock";
      return failureOf(reply, isRefused ? advice : undefined);
    },
  };
};
