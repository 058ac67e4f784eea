import { DAY, HOUR, type Millis, WEEK } from "../../lib/clock.ts";
import type { Visibility } from "../delivery/events.ts";
import type { News } from "../delivery/fan-out.ts";
import type { Tx } from "../store/store.ts";

/** Tells new endpoints of what is ringing now: they may replace ones that did not work. */
export type Ringer = (
  tx: Tx,
  endpointIds: number[],
  now: Millis,
  visibility: Visibility,
) => Promise<void>;

/** When to remind next, or undefined once a week has passed. */
export function nextReminderAt(firstDetectedAt: Millis, lastSentAt: Millis): Millis | undefined {
  // A vault's delay is usually three days, so the first day is the one to insist on.
  const at = lastSentAt + (lastSentAt - firstDetectedAt < DAY ? 6 * HOUR : DAY);
  return at <= firstDetectedAt + WEEK ? at : undefined;
}

/** The last reminder may be late, after downtime. Beyond a day of that, the alert is history. */
export function isWorthReminding(firstDetectedAt: Millis, now: Millis): boolean {
  return now - firstDetectedAt < WEEK + DAY;
}

/** An alert's message once more. It is not an event: nothing new has happened. */
export function asReminder(news: News, reminder: number, firstDetectedAt: Millis): News {
  const hours = Math.round((news.at - firstDetectedAt) / HOUR);
  const age = `Nobody has answered. First detected ${hours < 1 ? "within the hour" : `${hours} h ago`}.`;
  return { ...news, reminder, title: `Reminder: ${news.title}`, body: `${age} ${news.body}` };
}
