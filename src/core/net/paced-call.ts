import { backoff, type Clock, SECOND, sleep } from "../../lib/clock.ts";
import type { Call, Outbound, Reply } from "./outbound.ts";
import type { RequestGate, Urgency } from "./scheduler.ts";

/** A request that is refused waits and goes again, so that the work it is part of is not lost. */
const TRIES = 4;

export interface PacedServer {
  outbound: Outbound;
  gate: RequestGate;
  clock: Clock;
}

export class Throttled extends Error {}

/**
 * Sends a request when the server's scheduler lets it go, and tells the scheduler how it fared.
 *
 * A 429 pauses every request to that server. A 503 may be nginx throttling or a node's full queue,
 * but also an outage or one broken route, so only this request waits, and only if others get through.
 */
export async function pacedCall(
  { outbound, gate, clock }: PacedServer,
  urgency: Urgency,
  call: Call,
  { saysTooFast = (_: Reply): boolean => false, triesWhenThrottled = TRIES } = {},
): Promise<Reply> {
  let [throttled, unavailable] = [0, 0];
  for (;;) {
    const permit = await gate.enter(urgency, call.signal);
    const reply = await outbound.call(call);
    if (reply.status === 429 || saysTooFast(reply)) {
      permit.throttled(reply.retryAfter);
      if (++throttled < triesWhenThrottled) continue;
      throw new Throttled(`it is throttling us${reply.status === 429 ? " (HTTP 429)" : ""}`);
    }
    if (reply.status !== 503) {
      permit.served({ after503: unavailable > 0 });
      return reply;
    }
    if (!gate.hasJustServed || ++unavailable === TRIES) return reply;
    await sleep(clock, backoff(unavailable, SECOND / 2, 2 * SECOND), call.signal);
  }
}
