import { DAY, type Millis } from "../base/clock.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import { PRUNE_BATCH, type Pruner } from "../store/prune.ts";
import { type Db, type Tx, takeTurn } from "../store/store.ts";

const KEPT_FOR: Millis = 90 * DAY;

/** Something that happened, kept as a record. */
export interface Event {
  type: "tower.degraded" | "tower.recovered";
  at: Millis;
  network: NetworkName;
  data: Record<string, unknown>;
}

export async function recordEvent(tx: Tx, event: Event): Promise<void> {
  // One writer at a time makes ids appear in order, so that a reader who follows them skips none.
  await takeTurn(tx, "events");
  await tx.db
    .insertInto("events")
    .values({ ...event, data: JSON.stringify(event.data) })
    .execute();
  tx.announce("events");
}

/** The newest first. */
export async function latestEvents(
  db: Db,
  types: Event["type"][],
  limit: number,
): Promise<Event[]> {
  const rows = await db
    .selectFrom("events")
    .select(["type", "at", "network", "data"])
    .where("type", "in", types)
    .orderBy("id", "desc")
    .limit(limit)
    .execute();
  return rows.map((row) => ({ ...row, data: JSON.parse(row.data) }) as Event);
}

export const pruneEvents: Pruner = async ({ db }, now) => {
  const old = db
    .selectFrom("events")
    .select("id")
    .where("at", "<", now - KEPT_FOR)
    .limit(PRUNE_BATCH);
  const result = await db.deleteFrom("events").where("id", "in", old).executeTakeFirstOrThrow();
  return Number(result.numDeletedRows);
};
