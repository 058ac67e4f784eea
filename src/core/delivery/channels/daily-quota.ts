import { DAY, MINUTE, type Millis } from "../../../lib/clock.ts";
import type { Failure } from "./channel.ts";

/**
 * ntfy.sh takes 250 messages a day from a tower, across all accounts. Each kind is held back once
 * this many of any kind have been sent, which saves the rest for more important kinds.
 */
const SHARES = { routine: 50, urgent: 150, owners: Number.POSITIVE_INFINITY };

/** Shares out the daily quota of a server that every account sends through. */
export class DailyQuota {
  #sent: Millis[] = [];

  refusal(share: keyof typeof SHARES, now: Millis): Failure | undefined {
    // If the clock was set back, treat times in the future as now.
    this.#sent = this.#sent.map((at) => Math.min(at, now)).filter((at) => now - at < DAY);
    if (this.#sent.length < SHARES[share]) return undefined;
    const reason = "the rest of today's ntfy quota is kept for alerts";
    return { kind: "failed", reason, retryAfter: 15 * MINUTE, isHeldBack: true };
  }

  count(now: Millis): void {
    this.#sent.push(now);
  }
}
