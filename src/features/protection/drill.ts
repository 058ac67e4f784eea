// A drill makes every check afresh, and sends a message down the path that an alert takes.
import type { Selectable } from "kysely";
import { z } from "zod";
import { type Audit, channelsOf } from "../../core/accounts/index.ts";
import { cursorRange, recordEvents } from "../../core/delivery/events.ts";
import { byGravity, type Check, checker, checkView } from "../../core/protection/check.ts";
import { ago } from "../../core/protection/coin-check.ts";
import { awaitsAnswers } from "../../core/protection/evidence.ts";
import type { Findings, Party, Scope } from "../../core/protection/scope.ts";
import { parseColumn } from "../../core/store/columns.ts";
import type { Pruner } from "../../core/store/prune.ts";
import type { Schema } from "../../core/store/schema.ts";
import { type Db, writeUnderLock } from "../../core/store/store.ts";
import { DAY, type Millis, SECOND } from "../../lib/clock.ts";
import { devicesOf } from "../vaults/index.ts";
import { channelChecker } from "../webhooks/index.ts";
import { pushChecks, queueDrillPushes } from "./drill-pushes.ts";
import { type ModelParts, type Protection, protectionOf } from "./model.ts";

export type Drill = Selectable<Schema["drills"]>;

export interface DrillParts extends ModelParts {
  audit: Audit;
}

/** Twice as long as a channel gets to answer. */
export const DRILL_TIME: Millis = 30 * SECOND;

const storedChecks = z.array(checkView.extend({ workspaceId: z.int().nullable() }));

const partyOf = ({ workspace_id, sees_all }: Drill): Party => ({
  workspaceId: workspace_id,
  visibility: sees_all ? "all" : workspace_id,
});

export function drillsOf(db: Db, { workspaceId, visibility }: Party) {
  const own = db.selectFrom("drills").selectAll().where("workspace_id", "=", workspaceId);
  return visibility === "all" ? own : own.where("sees_all", "=", 0);
}

export function latestDrill(db: Db, party: Party): Promise<Drill | undefined> {
  return drillsOf(db, party).orderBy("id", "desc").limit(1).executeTakeFirst();
}

export async function startDrill(
  parts: DrillParts,
  who: Party & { actor: string },
  { phones }: { phones: boolean },
): Promise<Drill> {
  const { store, clock, features, audit } = parts;
  const { workspaceId, visibility, actor } = who;
  const rehearsed: Check[] = [];
  for (const feature of features) rehearsed.push(...((await feature.rehearse?.(who)) ?? []));
  const devices = phones ? await devicesOf(store, who) : [];
  const now = clock.now();
  // This has the sources asked afresh.
  await protectionOf(parts, who, { since: now });
  return writeUnderLock(store, async (tx) => {
    const row = {
      workspace_id: workspaceId,
      sees_all: visibility === "all" ? 1 : 0,
      actor,
    } as const;
    const { id } = await tx.db
      .insertInto("drills")
      .values({ ...row, started_at: now, rehearsed: JSON.stringify(rehearsed) })
      .returning("id")
      .executeTakeFirstOrThrow();
    await recordEvents(tx, [
      {
        type: "protection.drill",
        at: clock.now(),
        network: null,
        workspaceId: workspaceId || null,
        alertId: null,
        title: "Drill: this is how a theft would ring",
        body: `This is only a drill, started by ${actor}. It does not say how your coins stand.`,
        data: { drillId: id, drill: true },
        simulation: true,
        only: await channelsOf(tx.db, workspaceId),
      },
    ]);
    await queueDrillPushes(tx, id, devices);
    await audit.record(tx, { actor, workspaceId: workspaceId || null }, "drill.started", {
      phones,
    });
    const update = tx.db.updateTable("drills").set({ event_id: (await cursorRange(tx.db)).last });
    return update.where("id", "=", id).returningAll().executeTakeFirstOrThrow();
  });
}

/** What became of its message on each channel. One that has yet to be tried is undefined. */
async function messageChecks(
  db: Db,
  drill: Drill,
  isOver: boolean,
): Promise<(Check | undefined)[]> {
  const rows = await db
    .selectFrom("endpoints")
    .innerJoin("messages", "endpoint_id", "endpoints.id")
    .leftJoin("attempts", (join) =>
      join.onRef("message_id", "=", "messages.id").on("attempts.error", "is", null),
    )
    .selectAll("endpoints")
    .select(["messages.state as outcome", "messages.error as fault", "messages.at", "finished_at"])
    .where((eb) =>
      eb.or([eb("endpoints.workspace_id", "=", drill.workspace_id), eb("origin", "=", "flag")]),
    )
    .where("event_id", "=", drill.event_id)
    .orderBy("endpoints.id")
    .execute();
  return rows.map(({ outcome, fault, at, finished_at, ...endpoint }) => {
    const { ok, failed } = channelChecker(endpoint);
    if (outcome === "delivered")
      return ok("heard", "It took the drill's message.", {
        took: Math.max((finished_at ?? at) - at, 0),
      });
    if (outcome === "pending" && !isOver) return undefined;
    const reason = `The drill's message did not arrive: ${fault ?? "it is still waiting for its turn"}.`;
    return failed("heard", reason, "Mend the channel, and run the drill again.");
  });
}

/** A drill that passes over no coins must not read as if some were protected. */
function emptinessChecks({ state, remedy, page }: Protection["verdict"]): Check[] {
  if (state !== "empty") return [];
  const { warning } = checker({ subject: "Your coins", about: "coins", workspaceId: null, page });
  return [warning("seen", "Nothing is being watched yet, so no theft would ring.", remedy ?? "")];
}

/** Every check of a drill, the gravest first. Undefined while it is under way. */
export async function reportOf(parts: DrillParts, drill: Drill): Promise<Check[] | undefined> {
  const { store, clock } = parts;
  if (drill.report !== null) return parseColumn(storedChecks, drill.report, "drills.report");
  const isOver = Math.abs(clock.now() - drill.started_at) >= DRILL_TIME;
  const sends = [
    ...(await messageChecks(store.db, drill, isOver)),
    ...(await pushChecks(store.db, drill, isOver)),
  ];
  const sent = sends.filter((check) => check !== undefined);
  if (sent.length < sends.length || (!isOver && (await awaitsAnswers(store.db, drill.started_at))))
    return undefined;
  if (sent.length === 0) {
    const { failed } = checker({
      subject: "The drill's message",
      about: "drill",
      workspaceId: null,
      page: "channels",
    });
    sent.push(
      failed(
        "heard",
        "There is no channel to send it to.",
        "Add a channel, or include the phones.",
      ),
    );
  }
  const { checks, verdict } = await protectionOf(parts, partyOf(drill), {
    since: drill.started_at,
  });
  if (!isOver && checks.some(({ isUnderWay }) => isUnderWay)) return undefined;
  const tried = new Set(sent.map(({ about }) => about));
  const standing = checks.filter(
    ({ about, topic }) => topic !== "drill" && (topic || !tried.has(about)),
  );
  const rehearsed = parseColumn(storedChecks, drill.rehearsed, "drills.rehearsed");
  // The sources were asked just now, so one that has not answered has failed.
  const judged = standing.map(
    (check): Check =>
      check.isUnknown && !check.isUnderWay ? { ...check, state: "failed" } : check,
  );
  const all = [...rehearsed, ...sent, ...judged, ...emptinessChecks(verdict)].sort(byGravity);
  await store.write(({ db }) =>
    db
      .updateTable("drills")
      .set({ report: JSON.stringify(all) })
      .where("id", "=", drill.id)
      .execute(),
  );
  return all;
}

/** What only a drill can find stands until the next one. */
export async function lastDrillFindings(scope: Scope): Promise<Findings> {
  const last = await latestDrill(scope.store.db, scope);
  if (!last) return { checks: [] };
  const faults = parseColumn(storedChecks, last.rehearsed, "drills.rehearsed").filter(
    ({ state }) => state !== "ok",
  );
  const when = `A drill found this ${ago(last.started_at, scope.now)}.`;
  return {
    checks: faults.map((check) => ({
      ...check,
      reason: `${check.reason} ${when}`,
      topic: "drill",
    })),
  };
}

/** Each workspace's last drill stays, however old. */
export const pruneDrills: Pruner = async ({ db }, now) => {
  const latest = db
    .selectFrom("drills")
    .select(({ fn }) => fn.max("id").as("id"))
    .groupBy("workspace_id");
  const old = db
    .deleteFrom("drills")
    .where("started_at", "<", now - 30 * DAY)
    .where("id", "not in", latest);
  return Number((await old.executeTakeFirstOrThrow()).numDeletedRows);
};
