import type { KeyObject } from "node:crypto";
import { addAbortSignal } from "node:stream";
import type { Clock } from "../../../lib/clock.ts";
import { privateKeyOf } from "../../../lib/ed25519.ts";
import { reasonOf, SetupError } from "../../../lib/errors.ts";
import { oneLine } from "../../../lib/text.ts";
import { bareHost } from "../../net/address.ts";
import { jsonOf, type Routes } from "../../net/outbound.ts";
import type { Secret } from "../../store/secret.ts";
import { EVENT_KINDS } from "../event-types.ts";
import {
  type Channel,
  failureOf,
  isSuccess,
  newMessageId,
  type OutgoingMessage,
  type Result,
  type SendContext,
  type Services,
  type Target,
} from "./channel.ts";
import { DailyQuota } from "./daily-quota.ts";
import { BodyFormats, type Formatted } from "./formats.ts";
import { mail } from "./mail.ts";
import { ntfy } from "./ntfy.ts";
import { telegram } from "./telegram.ts";
import { webPush } from "./web-push.ts";
import { postSigned, webhook, webhookUrlOf } from "./webhook.ts";

const MAX_REPLY = 64 * 1024;
const MAX_URL = 2048;

/** The channels, by how their URLs begin. */
const CHANNELS: { start: string; kind: string; channel: Channel }[] = [
  { start: "http://", kind: "webhook", channel: webhook },
  { start: "https://", kind: "webhook", channel: webhook },
  { start: "ntfy://", kind: "ntfy", channel: ntfy },
  { start: "telegram://", kind: "telegram", channel: telegram },
  { start: "webpush:", kind: "webpush", channel: webPush },
  { start: "mailto:", kind: "mail", channel: mail },
];

export const CHANNEL_KINDS = [...new Set(CHANNELS.map(({ kind }) => kind))];

const schemeOf = (url: string): string => url.split(":")[0]?.toLowerCase() ?? "";

function readTarget(url: string, services: Services): Target {
  const { kind, channel } = CHANNELS.find(({ start }) => schemeOf(start) === schemeOf(url)) ?? {};
  if (!kind || !channel) {
    const starts = CHANNELS.map(({ start }) => start);
    throw new SetupError(
      `it must begin with ${starts.slice(0, -1).join(", ")} or ${starts.at(-1)}`,
    );
  }
  if (url.length <= MAX_URL && !/[\s\p{Cc}]/u.test(url)) return { ...channel(url, services), kind };
  throw new SetupError(`it must be at most ${MAX_URL} characters, without spaces`);
}

/** Reads a URL that someone has just given. */
export function parseTarget(url: string, services: Services): Target {
  const target = readTarget(url, services);
  if (target.flaw) throw new SetupError(target.flaw);
  return target;
}

export interface ChannelParts extends Services {
  routes: Routes;
  clock: Clock;
  secret: Secret;
  allowPrivateTargets?: boolean | undefined;
  /** Cuts every send short. */
  signal: AbortSignal;
}

/** Whether the operator configured the target, and the secrets that sign its requests. */
export interface Addressee {
  trusted: boolean;
  secrets: string[];
  formatted?: Formatted | undefined;
}

/** Sends a message through whichever channel its URL names. */
export class Channels {
  readonly formats = new BodyFormats();
  readonly #parts: ChannelParts;
  readonly #quota = new DailyQuota();
  #signingKey: KeyObject | undefined;
  #authorizePush: SendContext["authorizePush"] = () =>
    Promise.reject(new Error("only a running tower can send a Web Push. Test it in the dashboard"));

  constructor(parts: ChannelParts) {
    this.#parts = parts;
  }

  get canMail(): boolean {
    return this.#parts.smtpUrl !== undefined;
  }

  parse(url: string): Target {
    return parseTarget(url, this.#parts);
  }

  /** Reads a URL that was accepted once, perhaps by a release that was less strict. */
  parseStored(url: string): Target {
    return readTarget(url, this.#parts);
  }

  authorizePushesWith(authorize: SendContext["authorizePush"]): void {
    this.#authorizePush = authorize;
  }

  /** One attempt, which times out whatever the receiver does. Never throws. */
  async send(url: string, outgoing: OutgoingMessage, addressee: Addressee): Promise<Result> {
    try {
      return await this.#inTime(async (signal) => {
        const result = await this.#sendTo(this.parseStored(url), outgoing, addressee, signal);
        if (result.kind !== "delivered" && !result.status) signal.throwIfAborted();
        return result;
      });
    } catch (error) {
      return { kind: "failed", reason: oneLine(reasonOf(error), 200) };
    }
  }

  /** Puts a question to a webhook, signed with the tower's key. Throws unless it gets JSON back. */
  ask(url: string, question: object, trusted: boolean): Promise<unknown> {
    return this.#inTime(async (signal) => {
      const context = this.#sendContext(this.parseStored(url), { trusted, secrets: [] }, signal);
      const reply = await postSigned(
        webhookUrlOf(url),
        newMessageId(),
        JSON.stringify(question),
        context,
      );
      if (!isSuccess(reply)) throw new Error(failureOf(reply).reason);
      const answer = jsonOf(reply);
      if (answer === undefined) throw new Error("its reply is not JSON");
      return answer;
    });
  }

  async #inTime<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { routes, signal } = this.#parts;
    const over = new AbortController();
    const end = (): void => over.abort();
    const timer = setTimeout(end, routes.usual.patience);
    signal.addEventListener("abort", end);
    try {
      return await work(over.signal);
    } catch (error) {
      if (!over.signal.aborted) throw error;
      throw new Error(signal.aborted ? "the tower stopped" : "no reply in time");
    } finally {
      clearTimeout(timer);
      signal.removeEventListener("abort", end);
      end();
    }
  }

  async #sendTo(
    target: Target,
    outgoing: OutgoingMessage,
    addressee: Addressee,
    signal: AbortSignal,
  ): Promise<Result> {
    const context = this.#sendContext(target, addressee, signal);
    if (addressee.formatted?.format) {
      const formatted = this.formats.bodyOf(addressee.formatted, outgoing);
      if (formatted === undefined) throw new Error("its format has no body for this event");
      return target.send({ ...outgoing, formatted }, context);
    }
    if (!target.rationed) return target.send(outgoing, context);
    const urgent = EVENT_KINDS[outgoing.type].urgent && !outgoing.simulation;
    const owners = addressee.trusted && (urgent || outgoing.simulation);
    const refusal = this.#quota.refusal(
      owners ? "owners" : urgent ? "urgent" : "routine",
      context.now,
    );
    const result = refusal ?? (await target.send(outgoing, context));
    if (result.kind === "delivered") this.#quota.count(context.now);
    return result;
  }

  #sendContext(target: Target, addressee: Addressee, signal: AbortSignal): SendContext {
    const { routes, clock, secret, allowPrivateTargets = false } = this.#parts;
    const trusted = addressee.trusted || allowPrivateTargets || target.host === undefined;
    this.#signingKey ??= privateKeyOf(secret.subkey("webhook"));
    return {
      now: clock.now(),
      secrets: addressee.secrets,
      signingKey: this.#signingKey,
      authorizePush: this.#authorizePush,
      post: (url, body, more) => {
        const headers = { "content-type": "application/json", ...more };
        const outbound = routes.to(bareHost(new URL(url)), trusted);
        return outbound.tell({ url, body, headers, maxBytes: MAX_REPLY, signal });
      },
      async dial(host, port) {
        const socket = await routes.to(host, true).dial(host, port, signal);
        // Its user may have let go of it by the time that the try is ended.
        return addAbortSignal(signal, socket).on("error", () => {});
      },
    };
  }
}
