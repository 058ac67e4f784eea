import { z } from "zod";
import { time } from "../http/fields.ts";
import { EVENT_TYPES } from "./event-types.ts";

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
