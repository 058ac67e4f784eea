// Makes every party's checks in the background, and tells its channels of one that has failed.
import { performance } from "node:perf_hooks";
import { channelsOf, findOwner } from "../../core/accounts/index.ts";
import { plainWarning, type RaisedEvent, raise } from "../../core/alerts/index.ts";
import type { Check } from "../../core/protection/check.ts";
import type { Party } from "../../core/protection/scope.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { type Context, type Db, type Tx, writeUnderLock } from "../../core/store/store.ts";
import { forEachIsolated } from "../../lib/batches.ts";
import { HOUR, MINUTE, type Millis, SECOND } from "../../lib/clock.ts";
import { type ModelParts, protectionOf } from "./model.ts";

export const CHECK_PERIOD: Millis = 5 * SECOND;

/** The pause after a round is this many times as long as the round took. */
const REST = 200;

/** With a longer one, the fee rate that one round asked for would be stale by the next. */
const LONGEST_PAUSE: Millis = 15 * MINUTE;

/** What has never passed may be new, such as a vault whose funding is still on its way to a source. */
const SETTLING: Millis = 30 * SECOND;

/** A check that fails again within this time of passing is not told again. */
const FLAP: Millis = HOUR;

/** The rest are told in later rounds. */
const MOST_TOLD = 20;

/** A warning that holds for as long as its check fails. Its subject is a row of `failed_checks`. */
export const failedCheckWarning = plainWarning("protection.failed", (db, { subject_id }) =>
  db
    .selectFrom("failed_checks")
    .select("id")
    .where("id", "=", subject_id)
    .where("passed_at", "is", null)
    .executeTakeFirst(),
);

const nameOf = ({ about, question, topic = "" }: Check): string =>
  `${about} ${question} ${topic}`.slice(0, 200);

/** The owner's party. Without an owner, it is whoever gets the messages of `--notify`. */
export async function ownersParty(db: Db): Promise<Party> {
  return { workspaceId: (await findOwner(db))?.workspace_id ?? 0, visibility: "all" };
}

/** Those that have a channel to be told on. */
async function partiesOf(db: Db): Promise<Party[]> {
  const owners = await ownersParty(db);
  const rows = await db
    .selectFrom("endpoints")
    .select("workspace_id")
    .distinct()
    .where("state", "=", "active")
    .where("origin", "!=", "contact")
    .execute();
  const ids = new Set(rows.map(({ workspace_id }) => workspace_id ?? owners.workspaceId));
  return [...ids].map((id) =>
    id === owners.workspaceId ? owners : { workspaceId: id, visibility: id },
  );
}

function eventOf(check: Check, party: Party, now: Millis): RaisedEvent {
  const { subject, about, question, reason, remedy } = check;
  return {
    type: "protection.failed",
    at: now,
    network: null,
    workspaceId: party.visibility === "all" ? check.workspaceId : party.workspaceId,
    alertId: null,
    title: `${subject} has failed a check`,
    body: `${reason}\n\n${remedy}`,
    data: { subject, about, question, reason, remedy },
    incident: { key: `${party.workspaceId} ${now}`, name: subject, rank: 0 },
  };
}

export function monitorLoop(parts: ModelParts & { checkPeriod: Millis }, context: Context): Loop {
  const { store, clock } = context;
  /** By party, the checks that passed in the round before. */
  let passed = new Map<number, Set<string>>();
  let took: Millis = 0;

  async function review(party: Party, next: typeof passed): Promise<void> {
    const { workspaceId: workspace_id } = party;
    const { checks } = await protectionOf(parts, party);
    const [now, passedBefore] = [clock.now(), passed.get(workspace_id)];
    next.set(workspace_id, new Set(checks.filter(({ state }) => state === "ok").map(nameOf)));
    const failed = checks.filter(
      ({ state, isToldElsewhere }) => state === "failed" && !isToldElsewhere,
    );
    const failing = new Map(failed.map((check) => [nameOf(check), check]));
    const rows = await store.db
      .selectFrom("failed_checks")
      .selectAll()
      .where("workspace_id", "=", workspace_id)
      .execute();
    const known = new Map(rows.map((row) => [row.name, row]));
    const changes: ((tx: Tx) => Promise<unknown>)[] = [];
    const unknown = new Set(checks.filter(({ isUnknown }) => isUnknown).map(nameOf));
    for (const { id, name, told, passed_at } of rows.filter(({ name }) => !unknown.has(name))) {
      const isOver = !failing.has(name) && (!told || now - (passed_at ?? now) >= FLAP);
      const at = failing.has(name) ? null : (passed_at ?? now);
      if (isOver)
        changes.push(({ db }) => db.deleteFrom("failed_checks").where("id", "=", id).execute());
      else if (at !== passed_at)
        changes.push(({ db }) =>
          db.updateTable("failed_checks").set({ passed_at: at }).where("id", "=", id).execute(),
        );
    }
    const events: RaisedEvent[] = [];
    for (const [name, check] of [...failing]
      .filter(([name]) => !known.get(name)?.told)
      .slice(0, MOST_TOLD)) {
      const { since = now, id } = known.get(name) ?? {};
      const told = passedBefore?.has(name) || Math.abs(now - since) >= SETTLING ? 1 : 0;
      if (id !== undefined && !told) continue;
      changes.push(async ({ db }) => {
        const row = await db
          .insertInto("failed_checks")
          .values({ workspace_id, name, since, told })
          .onConflict((conflict) =>
            conflict.columns(["workspace_id", "name"]).doUpdateSet({ told }),
          )
          .returning("id")
          .executeTakeFirstOrThrow();
        if (told)
          events.push({
            ...eventOf(check, party, now),
            subjectId: row.id,
            only: await channelsOf(db, workspace_id),
          });
      });
    }
    if (changes.length === 0) return;
    await writeUnderLock(store, async (tx) => {
      events.length = 0;
      for (const change of changes) await change(tx);
      await raise(tx, events);
    });
  }

  return new Loop(context, {
    purpose: "check that everything is protected",
    period: () => Math.max(parts.checkPeriod, REST * took),
    async step() {
      const [startedAt, next] = [
        performance.eventLoopUtilization(),
        new Map<number, Set<string>>(),
      ];
      await forEachIsolated(await partiesOf(store.db), (party) => review(party, next));
      [passed, took] = [
        next,
        Math.min(performance.eventLoopUtilization(startedAt).active, LONGEST_PAUSE / REST),
      ];
    },
  });
}
