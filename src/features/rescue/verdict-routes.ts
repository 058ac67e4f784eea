import { z } from "zod";
import { hasScope } from "../../core/accounts/index.ts";
import { tipHeightOf } from "../../core/chain/tracker/status.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, expecting, idParams, numeral } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import type { Tx } from "../../core/store/store.ts";
import { HOUR, type Millis } from "../../lib/clock.ts";
import { counted } from "../../lib/text.ts";
import { answerIncident } from "../vaults/index.ts";
import { ACT, change, report, tags } from "./changes.ts";
import { amend, currentJob, ENDED, type Job, type Rescue } from "./jobs.ts";
import type { RescueParts } from "./routes.ts";
import { rescueView } from "./views.ts";

export const USUAL_HOURS = 24;
export const MOST_HOURS = 7 * 24;

const common = { tags, params: idParams, response: { 200: rescueView } };

const alertId = numeral(0)
  .optional()
  .describe("Refuses if the current opening is not this alert's");

/** The opening that a person can still decide about. */
async function openingOf(tx: Tx, rescue: Rescue, meant?: number): Promise<Job | undefined> {
  const job = await currentJob(tx.db, rescue.id);
  if (job && ENDED.includes(job.state)) throw new Refusal(409, "The coins have moved already.");
  const opening = job?.spend === "missing" ? undefined : job;
  if (meant === undefined || meant === opening?.alert_id) return opening;
  throw new Refusal(409, "alertId: that is not the current opening");
}

async function announceAhead(
  tx: Tx,
  { id, network }: Rescue,
  until: Millis | null,
  by: string | null,
): Promise<void> {
  const expected_above = await tipHeightOf(tx.db, network);
  const changes = { expected_until: until, expected_above, expected_by: by };
  await tx.db.updateTable("rescues").set(changes).where("id", "=", id).execute();
}

/**
 * The routes by which a person overrules a rescue's policy. No phone or answer link can reach them.
 */
export function addVerdictRoutes(api: Server, parts: RescueParts): void {
  api.post(
    "/api/rescues/:id/stand-down",
    allow(ACT, {
      ...common,
      summary: "Say that the current opening is yours, or if there is none, that the next one is",
      body: bodyOf({
        hours: numeral(1, MOST_HOURS)
          .optional()
          .describe(`How long to expect the next. By default ${USUAL_HOURS}`),
        alertId,
      }),
    }),
    (request) =>
      change(parts, request, async (tx, rescue, caller) => {
        const job = await openingOf(tx, rescue, request.body.alertId);
        const advice = "If that is wrong, take it back in the dashboard now.";
        if (!job) {
          const { hours = USUAL_HOURS } = request.body;
          const until = parts.clock.now() + hours * HOUR;
          await announceAhead(tx, rescue, until, caller.actor);
          const words = `${caller.actor} means to open the vault. The first opening within ${counted(hours, "hour")} will not be rescued. ${advice}`;
          return report(tx, parts, caller, rescue, {
            type: "rescue.stood_down",
            words,
            data: { until },
          });
        }
        if (request.body.hours !== undefined) {
          throw new Refusal(
            409,
            "The vault is being opened already. If that is you, stand down without hours.",
          );
        }
        if (job.started_at_depth !== null) {
          throw new Refusal(409, "The rescue has been sent, and cannot be called back.", {
            code: "ALREADY_SENT",
          });
        }
        if (job.verdict === "stand-down") return;
        const stood = await amend(tx, job, {
          state: "stood-down",
          verdict: "stand-down",
          verdict_by: caller.actor,
          danger: null,
        });
        if (hasScope(caller, "vaults:write")) await answerIncident(tx, parts, job.alert_id, caller);
        await report(tx, parts, caller, stood, { type: "rescue.stood_down", words: advice });
      }),
  );

  api.delete(
    "/api/rescues/:id/stand-down",
    allow(ACT, { ...common, summary: "Take a stand-down back, so that the policy holds again" }),
    (request) =>
      change(parts, request, async (tx, rescue, caller) => {
        const job = await currentJob(tx.db, rescue.id);
        const stood = job?.state === "stood-down" ? job : undefined;
        if (!stood && (rescue.expected_until ?? 0) <= parts.clock.now()) return;
        await announceAhead(tx, rescue, null, null);
        const subject = stood
          ? await amend(tx, stood, { state: "waiting", verdict: null, verdict_by: null })
          : rescue;
        await report(tx, parts, caller, subject, {
          type: "rescue.resumed",
          words: `Done by ${caller.actor}.`,
        });
      }),
  );

  api.post(
    "/api/rescues/:id/broadcast",
    allow(ACT, {
      ...common,
      summary: "Send the rescue now, whatever the policy. It cannot be called back",
      body: bodyOf({ confirm: z.literal(true, expecting("true")), alertId }),
    }),
    (request) =>
      change(parts, request, async (tx, rescue, caller) => {
        const job = await openingOf(tx, rescue, request.body.alertId);
        if (!job)
          throw new Refusal(409, "The vault is not being opened, so there is nothing to rescue.");
        if (job.started_at_depth !== null || job.verdict === "go") return;
        const ordered = await amend(tx, job, {
          state: "waiting",
          verdict: "go",
          verdict_by: caller.actor,
        });
        await report(tx, parts, caller, ordered, {
          type: "rescue.ordered",
          words: `Done by ${caller.actor}.`,
        });
      }),
  );
}
