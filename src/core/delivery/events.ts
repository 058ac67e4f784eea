import { sql } from "kysely";
import { batches } from "../../lib/batches.ts";
import { DAY, type Millis } from "../../lib/clock.ts";
import { PRUNE_BATCH, type Pruner } from "../store/prune.ts";
import { type Db, readSetting, type Tx, takeLock, writeSetting } from "../store/store.ts";
import { columnsOf, type Event, eventOf } from "./event.ts";
import { type EventType, OPEN_TYPES } from "./event-types.ts";
import { fanOut, type News } from "./fan-out.ts";

const KEPT_FOR: Millis = 90 * DAY;
const PRUNED_TO = "events pruned to";

export interface StoredEvent extends Event {
  id: number;
}

/** Whose events a reader may see. */
export type Visibility = number | "all";

/** Stores events, and queues them for every endpoint that wants them. */
export async function recordEvents(tx: Tx, events: News[]): Promise<void> {
  if (events.length === 0) return;
  // One writer at a time makes ids appear in order, so that a reader who follows them skips none.
  await takeLock(tx, "events");
  for await (const batch of batches(events)) {
    const insert = tx.db.insertInto("events").values(batch.map(columnsOf)).returning("id");
    const ids = (await insert.execute()).map(({ id }) => id).sort((a, b) => a - b);
    await fanOut(
      tx,
      batch.map((event, n) => ({ ...event, id: ids[n] })),
    );
  }
  tx.announce("events");
}

function visible(db: Db, visibility: Visibility) {
  const all = db.selectFrom("events").selectAll();
  if (visibility === "all") return all;
  return all.where((eb) =>
    eb.or([eb("workspace_id", "=", visibility), eb("type", "in", OPEN_TYPES)]),
  );
}

async function read(query: ReturnType<typeof visible>): Promise<StoredEvent[]> {
  return (await query.execute()).map((row) => ({ id: row.id, ...eventOf(row) }));
}

/** The newest first. */
export function latestEvents(db: Db, types: EventType[], limit: number): Promise<StoredEvent[]> {
  return read(visible(db, "all").where("type", "in", types).orderBy("id", "desc").limit(limit));
}

export function timelineOf(
  db: Db,
  visibility: Visibility,
  alertIds: number[],
): Promise<StoredEvent[]> {
  return read(visible(db, visibility).where("alert_id", "in", alertIds).orderBy("id"));
}

/** The cursors from which nothing would be skipped. */
export async function cursorRange(db: Db): Promise<{ first: number; last: number }> {
  const first = Number((await readSetting(db, PRUNED_TO)) ?? 0);
  const query = db.selectFrom("events").select((eb) => eb.fn.max<number | null>("id").as("id"));
  return { first, last: Math.max((await query.executeTakeFirstOrThrow()).id ?? 0, first) };
}

export interface EventQuery {
  after: number;
  limit: number;
  types: EventType[] | undefined;
}

/** The next events in order. The cursor also moves past those that the reader does not get. */
export async function eventsAfter(
  db: Db,
  visibility: Visibility,
  { after, limit, types }: EventQuery,
): Promise<{ events: StoredEvent[]; cursor: number; hasMore: boolean }> {
  const { last } = await cursorRange(db);
  const next = visible(db, "all")
    .where("id", ">", after)
    .where("id", "<=", last)
    .orderBy("id")
    .limit(limit + 1);
  // Each of these follows an index of its own, so none walks through other workspaces' events.
  const ofTypes = (among: EventType[]) => among.map((type) => next.where("type", "=", type));
  // The concatenation stops the database from using the index by type for this query.
  const wanted = types ? next.where(sql`type || ''`, "in", types) : next;
  const queries =
    visibility === "all"
      ? types
        ? ofTypes(types)
        : [next]
      : [
          wanted.where("workspace_id", "=", visibility),
          ...ofTypes(OPEN_TYPES.filter((type) => types?.includes(type) ?? true)),
        ];
  const byId = new Map<number, StoredEvent>();
  for (const query of queries) for (const event of await read(query)) byId.set(event.id, event);
  const found = [...byId.values()].sort((a, b) => a.id - b.id);
  const events = found.slice(0, limit);
  const hasMore = found.length > limit;
  return { events, cursor: hasMore ? (events.at(-1)?.id ?? after) : last, hasMore };
}

export const pruneEvents: Pruner = async (tx, now) => {
  const old = tx.db
    .selectFrom("events")
    .select("id")
    .where("at", "<", now - KEPT_FOR)
    .limit(PRUNE_BATCH);
  const gone = await tx.db.deleteFrom("events").where("id", "in", old).returning("id").execute();
  if (gone.length === 0) return 0;
  const { first } = await cursorRange(tx.db);
  await writeSetting(tx, PRUNED_TO, String(Math.max(first, ...gone.map(({ id }) => id))));
  return gone.length;
};
