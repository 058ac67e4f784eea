import { z } from "zod";
import { type Caller, callerOf, hasScope, seen } from "../accounts/index.ts";
import { eventView } from "../delivery/event.ts";
import { allow } from "../http/access.ts";
import { idParams } from "../http/fields.ts";
import { Refusal } from "../http/refusal.ts";
import type { Server } from "../http/server.ts";
import { type Store, writeUnderLock } from "../store/store.ts";
import { type AlertKind, type AnswerParts, acknowledge, awaiting } from "./alerts.ts";
import { currentEvents } from "./reminding.ts";

const MOST = 200;
const tags = ["Warnings"];

export type WarningView = z.infer<typeof eventView>;

/** Warnings are the alerts that no feature has routes for, such as that a rescue is in danger. */
export function addWarningRoutes(
  api: Server,
  parts: AnswerParts & { store: Store },
  all: AlertKind[],
): void {
  const { store, clock } = parts;
  const kindsFor = (caller: Caller): AlertKind[] =>
    all.filter(({ answered, scope }) => !answered && (!scope || hasScope(caller, scope)));

  api.get(
    "/api/warnings",
    allow(
      { role: "viewer", scope: "vaults:read" },
      {
        tags,
        summary:
          "List the warnings that still hold and await the caller's answer, the newest first",
        response: { 200: z.object({ warnings: z.array(eventView), count: z.int() }) },
      },
    ),
    async (request) => {
      const open = awaiting(store.db, callerOf(request).visibility).orderBy("id", "desc");
      const warnings: WarningView[] = [];
      for (const kind of kindsFor(callerOf(request))) {
        // One that no longer holds stays unanswered, so a page may give fewer than it has.
        for (let [before, found] = [Number.MAX_SAFE_INTEGER, 0]; before > 0 && found < MOST; ) {
          const page = open.where("type", "=", kind.type).where("id", "<", before).limit(MOST);
          const states = await page.execute();
          const live = await currentEvents(store.db, kind, states, clock.now());
          for (const [{ id, at }, event] of live) warnings.push({ ...event, id, at });
          [before, found] = [states[MOST - 1]?.id ?? 0, found + live.length];
        }
      }
      return { warnings: warnings.sort((a, b) => b.id - a.id), count: warnings.length };
    },
  );

  api.post(
    "/api/warnings/:id/acknowledge",
    allow(
      { role: "spender", scope: "vaults:write", vital: true },
      {
        tags,
        summary: "Answer this warning, which stops its reminders",
        params: idParams,
        response: { 200: z.object({ acknowledged: z.int() }) },
      },
    ),
    (request) =>
      writeUnderLock(store, async (tx) => {
        const caller = callerOf(request);
        const query = tx.db.selectFrom("alert_states").selectAll();
        const state = await query.where("id", "=", request.params.id).executeTakeFirst();
        const kind = kindsFor(caller).find(({ type }) => type === state?.type);
        if (!state || !kind) throw new Refusal(404, "There is no such warning.");
        if (seen(caller, "warning", state).ended === "superseded") {
          throw new Refusal(409, "There is a newer warning. Answer that one.");
        }
        await acknowledge(tx, parts, kind, [state.subject_id], caller);
        return { acknowledged: state.id };
      }),
  );
}
