import { type Millis, SECOND, WEEK } from "../../lib/clock.ts";
import { isSameSecret, type Secret } from "../store/secret.ts";
import type { Event } from "./event.ts";
import { EVENT_KINDS } from "./event-types.ts";

export const FREEZE_PATH = "/freeze";
const LIFE: Millis = 5 * WEEK;

/** What a link lets its holder freeze, and the channel that it was sent to. */
export interface Warrant {
  workspaceId: number;
  endpointId: number;
}

/**
 * Undefined for an event that gives no cause to freeze. The token needs nothing that is stored,
 * since a thief would delete the channel and its messages.
 */
export function freezeToken(secret: Secret, event: Event, endpointId: number): string | undefined {
  const { type, data, workspaceId, at } = event;
  if (!workspaceId || !(EVENT_KINDS[type].freezable || data.guarded === true)) return undefined;
  const terms = [workspaceId, endpointId, Math.floor(at / SECOND)].join("-");
  return `${terms}-${secret.sign("freeze", terms)}`;
}

export function warrantOf(secret: Secret, token: string, now: Millis): Warrant | undefined {
  const [, terms = "", proof = ""] = /^(\d+-\d+-\d+)-(\w+)$/.exec(token) ?? [];
  if (!isSameSecret(proof, secret.sign("freeze", terms))) return undefined;
  const [workspaceId = 0, endpointId = 0, at = 0] = terms.split("-").map(Number);
  return now - at * SECOND < LIFE ? { workspaceId, endpointId } : undefined;
}
