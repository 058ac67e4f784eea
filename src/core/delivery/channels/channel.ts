import { type KeyObject, randomBytes } from "node:crypto";
import type { Socket } from "node:net";
import type { Millis } from "../../../lib/clock.ts";
import { oneLine } from "../../../lib/text.ts";
import type { Reply } from "../../net/outbound.ts";
import type { Event } from "../event.ts";
import { EVENT_KINDS } from "../event-types.ts";

/** An event on its way to one target. Its text is plain, and no channel may read markup in it. */
export interface OutgoingMessage extends Event {
  /** The same through every retry. */
  id: string;
  eventId: number | null;
  reminder: number;
  simulation: boolean;
  /** A GET shows a page with a button. A POST answers the alert. */
  answerUrl: string | undefined;
  /** Likewise, a page that freezes the co-signer. */
  freezeUrl?: string | undefined;
  /** The body in a webhook's own format, if it has one. */
  formatted?: string | undefined;
}

export interface Failure {
  /** `throttled` asks for a pause, and `gone` for no more messages at all. */
  kind: "failed" | "throttled" | "gone";
  status?: number | undefined;
  reason: string;
  retryAfter?: Millis | undefined;
  /** Set when the tower itself did not send it, to save a quota. */
  isHeldBack?: boolean;
}

export type Result =
  | Failure
  /**
   * `rest` is the pause that the service's rate limit asks for. `movedTo` is the target's new URL.
   */
  | { kind: "delivered"; status: number; rest?: Millis; movedTo?: string };

/** What a channel may use for one attempt to send. */
export interface SendContext {
  now: Millis;
  /** For signing: the target's own secrets, the newest first, and the tower's key. */
  secrets: string[];
  signingKey: KeyObject;
  /** The `Authorization` header for the Web Push service at an origin. */
  authorizePush(origin: string): Promise<string>;
  /**
   * POSTs JSON, unless the headers name another type. Whether it may reach a private address
   * depends on who configured the target.
   */
  post(url: string, body: string | Buffer, headers?: Record<string, string>): Promise<Reply>;
  dial(host: string, port: number): Promise<Socket>;
}

/** A channel's URL, parsed. */
export interface Target {
  kind: string;
  url: string;
  /** The URL without its credentials. */
  shown: string;
  /** Enough of the URL to tell it from others, but not enough to send to it. */
  label: string;
  /**
   * The host that the URL names. Leave it undefined only if the operator chose the server, as that
   * allows private addresses.
   */
  host: string | undefined;
  /** Set when its server has one daily quota for the whole tower. */
  rationed?: boolean;
  /** Why a new URL like this is refused. One that an earlier release stored is still sent to. */
  flaw?: string | undefined;
  /** May throw, which counts as a failure. */
  send(outgoing: OutgoingMessage, context: SendContext): Promise<Result>;
}

/** The servers that the operator chose. */
export interface Services {
  ntfyUrl?: URL | undefined;
  telegramUrl?: URL | undefined;
  smtpUrl?: URL | undefined;
  smtpFrom?: string | undefined;
}

/** Reads a URL of its scheme, or throws a `SetupError` that does not repeat the URL. */
export type Channel = (url: string, services: Services) => Omit<Target, "kind">;

export function newMessageId(): string {
  return `msg_${randomBytes(12).toString("hex")}`;
}

/** For an event that goes straight to a target, and is stored nowhere. */
export function noteOf(event: Event, simulation = false): OutgoingMessage {
  return {
    ...event,
    id: newMessageId(),
    eventId: null,
    reminder: 0,
    simulation,
    answerUrl: undefined,
  };
}

const GOOD_NEWS = ["tower.recovered", "rescue.confirmed", "rescue.released"];

export function isAlarm({ type }: OutgoingMessage): boolean {
  return (EVENT_KINDS[type].urgent ?? false) && !GOOD_NEWS.includes(type);
}

/** The plain text for a person, with the links to answer and to freeze. */
export function textOf({ type, body, title, answerUrl, freezeUrl }: OutgoingMessage): string {
  const purpose =
    type === "protection.drill" ? "To show that it reached you" : "To stop the reminders";
  const answer = answerUrl ? `\n\n${purpose}, answer here:\n${answerUrl}` : "";
  const freeze = freezeUrl ? `\n\nTo stop Belfry from co-signing, freeze here:\n${freezeUrl}` : "";
  return (body || title) + answer + freeze;
}

export function isSuccess({ status }: Reply): boolean {
  return status >= 200 && status < 300;
}

export function failureOf({ status, retryAfter }: Reply, explanation?: string): Failure {
  const remark = status >= 300 && status < 400 ? "redirects are not followed" : explanation;
  const reason = `HTTP ${status}${remark ? ` (${oneLine(remark, 200)})` : ""}`;
  return { kind: status === 429 ? "throttled" : "failed", status, reason, retryAfter };
}
