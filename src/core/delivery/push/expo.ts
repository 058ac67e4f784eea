import { groupBy } from "../../../lib/batches.ts";
import { type Clock, MINUTE, type Millis, SECOND, WEEK } from "../../../lib/clock.ts";
import { reasonOf } from "../../../lib/errors.ts";
import { baseOf, basicAuth, credentialsOf } from "../../net/address.ts";
import type { Outbound, Reply } from "../../net/outbound.ts";
import type { Secret } from "../../store/secret.ts";
import type { Database, Tx } from "../../store/store.ts";
import { liveTokens, markDeviceDead } from "./devices.ts";
import { readReceipts, readRefusal, readTickets } from "./expo-replies.ts";
import { RateLimiter } from "./rate-limiter.ts";
import type { Message, Outcome, PendingPush, PushService } from "./topic.ts";

const PUSHES_PER_SECOND = 600;
const PUSHES_PER_REQUEST = 100;
const MAX_REPLY = 2_000_000;

/** Expo allows 4,096 bytes, including what it wraps around ours. */
const MAX_PUSH = 3600;

/** The size to aim for after a `MessageTooBig`. */
const COMPACT_PUSH = 1200;

const WELL_FORMED_TOKEN = /^Expo(nent)?PushToken\[.+\]$|^[a-z\d]{8}(-[a-z\d]{4}){3}-[a-z\d]{12}$/i;

export interface ExpoAccount {
  url: URL;
  accessToken: string | undefined;
  outbound: Outbound;
  /** Aborts requests. It outlasts the dispatcher's, so that a send under way can finish. */
  signal: AbortSignal;
}

export function callExpo(account: ExpoAccount, route: string, body: unknown): Promise<Reply> {
  const { url, accessToken, outbound, signal } = account;
  return outbound.call({
    url: `${baseOf(url)}/--/api/v2/push/${route}`,
    headers: {
      "content-type": "application/json",
      accept: "application/json",
      ...basicAuth(credentialsOf(url)),
      ...(accessToken && { authorization: `Bearer ${accessToken}` }),
    },
    body: JSON.stringify(body),
    maxBytes: MAX_REPLY,
    signal,
  });
}

interface Push extends Message {
  to: string;
}

function envelope(to: string, message: Message): Push & Record<string, unknown> {
  return {
    to,
    ...message,
    priority: "high",
    sound: "default",
    // The Rewind app creates no other Android channel, and an unknown one displays nothing.
    channelId: "default",
    // A phone that is off should still ring when it comes back.
    ttl: WEEK / SECOND,
  };
}

/** Push notifications to phones, through Expo's service. */
export class Expo implements PushService {
  readonly name = "expo";

  readonly concurrency = 6;
  readonly #account: ExpoAccount;
  readonly #store: Database;
  readonly #secret: Secret;
  readonly #limiter: RateLimiter;

  constructor(account: ExpoAccount, parts: { store: Database; secret: Secret; clock: Clock }) {
    this.#account = account;
    this.#store = parts.store;
    this.#secret = parts.secret;
    this.#limiter = new RateLimiter(parts.clock, () => this.#rate);
  }

  /** Expo's limit is for the whole project, so the instances divide it between them. */
  get #rate(): number {
    return Math.floor(PUSHES_PER_SECOND / this.#store.instances());
  }

  get batchSize(): number {
    return Math.floor(this.#rate / Math.ceil(this.#rate / PUSHES_PER_REQUEST));
  }

  ready(): Promise<void> {
    return this.#limiter.room(this.batchSize, this.#account.signal);
  }

  async send(pendingPushes: PendingPush[]): Promise<Outcome[]> {
    const recipients = pendingPushes.map(({ delivery }) => delivery.recipient_id);
    const tokens = await liveTokens(this.#store.db, this.#secret, recipients);
    const pushes = pendingPushes.map(({ delivery, wording }) => {
      const to = tokens.get(delivery.recipient_id);
      if (typeof to !== "string") return undefined;
      const room = delivery.compact ? COMPACT_PUSH : MAX_PUSH;
      const size = (message: Message): number =>
        Buffer.byteLength(JSON.stringify(envelope(to, message)));
      return envelope(
        to,
        wording((message) => size(message) <= room),
      );
    });
    const outcomes = new Map<Push | undefined, Outcome>();
    const sendable = pushes.filter((push) => push !== undefined);
    // A malformed token is likely to fail its whole batch, so those are sent separately, and last.
    for (const wellFormed of [true, false]) {
      const group = sendable.filter((push) => WELL_FORMED_TOKEN.test(push.to) === wellFormed);
      if (group.length > 0) await this.#sendTogether(group, outcomes);
    }
    return recipients.map((id, n): Outcome => {
      const token = tokens.get(id);
      if (token instanceof Error) return { kind: "failed", reason: token.message, recipient: true };
      return outcomes.get(pushes[n]) ?? { kind: "unreachable" };
    });
  }

  async receipts(tickets: string[]): Promise<Map<string, Outcome>> {
    const reply = await callExpo(this.#account, "getReceipts", { ids: tickets });
    const receipts = readReceipts(reply);
    if (!receipts) throw new Error(readRefusal(reply).reason);
    return receipts;
  }

  suspend(tx: Tx, deviceId: number, asOf: Millis): Promise<boolean> {
    return markDeviceDead(tx, deviceId, asOf);
  }

  /** When Expo refuses a batch for what is in it, the batch is split until the culprit is alone. */
  async #sendTogether(pushes: Push[], outcomes: Map<Push | undefined, Outcome>): Promise<void> {
    const fail = (reason: string): void => {
      for (const push of pushes) outcomes.set(push, { kind: "failed", reason });
    };
    let reply: Reply;
    try {
      const send = (): Promise<Reply> => callExpo(this.#account, "send", pushes);
      reply = await this.#limiter.run(pushes.length, this.#account.signal, send);
    } catch (error) {
      return fail(reasonOf(error));
    }
    const tickets = readTickets(reply, pushes.length);
    if (tickets) {
      for (const [n, push] of pushes.entries()) outcomes.set(push, tickets[n] as Outcome);
      return;
    }
    const { reason, cause, projects } = readRefusal(reply);
    if (cause === "throttled") this.#limiter.pause(Math.min(reply.retryAfter ?? SECOND, MINUTE));
    if (cause !== "content") return fail(reason);
    const groups = split(pushes, projects);
    if (groups.length > 1) {
      for (const group of groups) await this.#sendTogether(group, outcomes);
      return;
    }
    // A bad access token fails everyone alike, and is retried as eagerly as an outage.
    const recipient = reply.status !== 401 && reply.status !== 403;
    const tooBig = reply.status === 413;
    for (const push of pushes) outcomes.set(push, { kind: "failed", reason, recipient, tooBig });
  }
}

/** By project where Expo named them, and otherwise in halves. */
function split(pushes: Push[], projects: string[][] | undefined): Push[][] {
  const byProject = groupBy(pushes, ({ to }) => projects?.findIndex((all) => all.includes(to)));
  if (byProject.size > 1) return [...byProject.values()];
  const half = Math.ceil(pushes.length / 2);
  return [pushes.slice(0, half), pushes.slice(half)].filter((group) => group.length > 0);
}
