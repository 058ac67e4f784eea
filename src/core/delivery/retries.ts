import { backoff, DAY, HOUR, MINUTE, type Millis, SECOND } from "../../lib/clock.ts";
import type { Failure } from "./channels/channel.ts";
import type { Endpoint } from "./endpoints.ts";
import { isUrgent, type Message } from "./messages.ts";

/** The Standard Webhooks schedule, which lasts a little over three days. */
const GAPS: Millis[] = [5 * SECOND, 5 * MINUTE, 30 * MINUTE].concat(
  [2, 5, 10, 14, 20, 24].map((hours) => hours * HOUR),
);

const EAGER_FOR: Millis = 3 * DAY;

/** How long to wait after a message's latest try failed, or undefined to give up. */
export function retryGap(
  message: Pick<Message, "id" | "type" | "tries" | "queued_at">,
  endpoint: Pick<Endpoint, "kind" | "origin">,
  failure: Failure,
  now: Millis,
): Millis | undefined {
  if (failure.kind === "gone") return undefined;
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
