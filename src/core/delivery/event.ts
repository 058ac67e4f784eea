import { z } from "zod";
import type { Millis } from "../../lib/clock.ts";
import { time } from "../http/fields.ts";
import { type EventColumns, parseColumn } from "../store/columns.ts";
import { EVENT_TYPES, type EventType } from "./event-types.ts";

/** Something that happened: in `data` for programs, and in plain words for people. */
export interface Event {
  type: EventType;
  at: Millis;
  network: string | null;
  /** The workspace that may read it. Null: only the tower's owner, unless the event type is public. */
  workspaceId: number | null;
  /** The alert whose timeline shows it. */
  alertId: number | null;
  title: string;
  body: string;
  data: Record<string, unknown>;
}

/** For an event that concerns no workspace and no alert. */
export const OF_THE_TOWER = { workspaceId: null, alertId: null } as const;

export function columnsOf(event: Event): EventColumns {
  const { type, at, network, workspaceId, alertId, title, body, data } = event;
  const about = { network: network ?? "", workspace_id: workspaceId, alert_id: alertId } as const;
  return { type, at, ...about, title, body, data: JSON.stringify(data) };
}

const eventData = z.record(z.string(), z.unknown());

export function eventOf(row: EventColumns): Event {
  return {
    type: row.type as EventType,
    at: row.at,
    network: row.network || null,
    workspaceId: row.workspace_id,
    alertId: row.alert_id,
    title: row.title || row.type,
    body: row.body,
    data: parseColumn(eventData, row.data, "an event's data"),
  };
}

/** An event as the API shows it. */
export const eventView = z.object({
  id: z.int(),
  type: z.enum(EVENT_TYPES),
  at: time,
  network: z.string().nullable(),
  workspaceId: z.int().nullable(),
  alertId: z.int().nullable(),
  title: z.string(),
  body: z.string(),
  data: z.record(z.string(), z.unknown()),
});
