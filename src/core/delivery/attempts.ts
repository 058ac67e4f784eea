import { backoff, type Clock, DAY, HOUR, MINUTE, type Millis, SECOND } from "../../lib/clock.ts";
import type { Secret } from "../store/secret.ts";
import type { Tx } from "../store/store.ts";
import type { Failure, Result } from "./channels/channel.ts";
import type { Channels } from "./channels/index.ts";
import { type Endpoint, ensureEndpoint, findEndpoint, setState } from "./endpoints.ts";
import { recordEvents } from "./events.ts";
import { messageOf, type News, post } from "./fan-out.ts";
import { isUrgent, type Message, unqueue } from "./messages.ts";
import { amend, type Delivery } from "./outbox.ts";

/** The Standard Webhooks schedule, which lasts a little over three days. */
const GAPS: Millis[] = [5 * SECOND, 5 * MINUTE, 30 * MINUTE].concat(
  [2, 5, 10, 14, 20, 24].map((hours) => hours * HOUR),
);

const EAGER_FOR: Millis = 3 * DAY;

/** How long to wait after a message's latest try failed, or undefined to give up. */
function retryGap(
  message: Pick<Message, "id" | "type" | "tries" | "queued_at" | "simulation">,
  endpoint: Pick<Endpoint, "kind" | "origin">,
  failure: Failure,
  now: Millis,
): Millis | undefined {
  if (failure.kind === "gone") return undefined;
  // A drill waits out one short pause, as an alert would, and is never sent late.
  if (message.simulation) {
    const pause = failure.retryAfter ?? 5 * SECOND;
    return failure.kind === "throttled" && message.tries === 1 && pause <= 10 * SECOND
      ? pause
      : undefined;
  }
  const asked = Math.min(failure.retryAfter ?? 0, isUrgent(message) ? HOUR : DAY);
  // Programs expect the standard. A person must not get an alarm hours after an outage has ended.
  const forPerson = endpoint.kind !== "webhook" || endpoint.origin === "flag";
  if (forPerson && (isUrgent(message) || failure.kind === "throttled")) {
    if (now - message.queued_at >= EAGER_FOR) return undefined;
    return asked || backoff(message.tries, 5 * SECOND, 5 * MINUTE);
  }
  const gap = GAPS[message.tries - 1];
  if (gap === undefined) return undefined;
  // Up to a tenth more, so that what failed together does not return together.
  const jitter = message.tries > 1 ? ((message.id * 37) % 100) / 1000 : 0;
  return Math.max(Math.round(gap * (1 + jitter)), asked);
}

interface Parts {
  clock: Clock;
  secret: Secret;
  channels: Channels;
}

interface Attempt {
  message: Message;
  /** Absent for a test message, which is tried once and never suspends the endpoint. */
  delivery: Delivery | undefined;
  result: Result;
  at: Millis;
}

/** Stores an attempt, and what follows from it: a retry, the end of the message, or a suspension. */
export async function recordAttempt(tx: Tx, parts: Parts, attempt: Attempt): Promise<void> {
  const { delivery, result, at } = attempt;
  const error = result.kind === "delivered" ? null : result.reason;
  const update = tx.db.updateTable("messages").where("id", "=", attempt.message.id);
  const message = await update
    .set((eb) => ({ tries: eb("tries", "+", 1), tried_at: at, error }))
    .returningAll()
    .executeTakeFirst();
  const endpoint = await findEndpoint(tx.db, attempt.message.endpoint_id);
  if (!message || !endpoint) return;
  const now = parts.clock.now();
  const record = {
    message_id: message.id,
    at,
    finished_at: now,
    status_code: result.status ?? null,
    error,
  };
  await tx.db.insertInto("attempts").values(record).execute();
  const reached = tx.db.updateTable("endpoints").where("id", "=", endpoint.id);

  if (result.kind === "delivered") {
    await unqueue(tx, [message.id]);
    await update.set({ state: "delivered", retry_at: null }).execute();
    const moved = result.movedTo
      ? { url_sealed: parts.secret.seal("endpoints.url_sealed", endpoint, result.movedTo) }
      : {};
    await reached.set({ delivered_at: at, error: null, failing_since: null, ...moved }).execute();
    return;
  }
  // What is held back for the sake of alerts says nothing of whether an alert would arrive.
  if (!result.isHeldBack || (isUrgent(message) && !message.simulation))
    await reached.set({ error, failing_since: endpoint.failing_since ?? at }).execute();
  const gap = delivery && retryGap(message, endpoint, result, now);
  if (delivery && gap !== undefined) {
    const retry = { due_at: now + gap, lease: null, failures: delivery.failures + 1 };
    const held = await amend(tx, [delivery], retry);
    if (held.length > 0) await update.set({ retry_at: retry.due_at }).execute();
    return;
  }
  await unqueue(tx, [message.id]);
  await update.set({ state: "failed", retry_at: null }).execute();
  const dead = result.kind === "gone" || (endpoint.delivered_at ?? 0) < message.queued_at;
  // `--notify` may be all that its operator has, so each new message is tried there regardless.
  if (
    delivery &&
    dead &&
    !message.simulation &&
    endpoint.origin === "api" &&
    endpoint.state === "active"
  ) {
    await suspend(tx, parts, endpoint, result.reason);
  }
}

/** Stops sending to an endpoint, and tells its workspace in every other way. */
export async function suspend(
  tx: Tx,
  parts: Parts,
  endpoint: Endpoint,
  reason: string,
): Promise<void> {
  const { clock, secret, channels } = parts;
  const { id, kind, contact } = endpoint;
  const now = clock.now();
  await setState(tx, id, { state: "suspended", reason, now });
  const news: News = {
    type: "webhook.suspended",
    at: now,
    network: null,
    workspaceId: endpoint.workspace_id,
    alertId: null,
    title: "A channel is suspended, and gets no alerts",
    body: `Belfry has stopped sending to ${kind} ${id}: ${reason}. Mend it, and then resume it under Channels in the dashboard. What it misses can be replayed for 30 days.`,
    data: { webhookId: id, kind, reason },
    only: (other) => other.id !== id,
  };
  await recordEvents(tx, [news]);
  if (!contact || !channels.canMail) return;
  const target = { kind: "mail", url: `mailto:${encodeURIComponent(contact)}` } as const;
  const mailbox = await ensureEndpoint(tx, secret, { origin: "contact", target, now });
  await post(tx, [messageOf(news, { id: mailbox.id, confirmations: 0 })]);
}
