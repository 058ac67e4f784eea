// Coins that a member has put aside. Belfry builds nothing from them, but takes a PSBT that spends
// them, since that is what they are kept for. It is not a safeguard: any spender can end one.
import type { Selectable } from "kysely";
import type { Pruner } from "../../../core/store/prune.ts";
import type { Schema } from "../../../core/store/schema.ts";
import type { Db } from "../../../core/store/store.ts";
import type { Millis } from "../../../lib/clock.ts";

export type Reservation = Selectable<Schema["coin_reservations"]>;

export function reservationsOf(db: Db, guardedId: number, now: Millis): Promise<Reservation[]> {
  const query = db.selectFrom("coin_reservations").selectAll().where("guarded_id", "=", guardedId);
  return query.where("expires_at", ">", now).orderBy("coin").execute();
}

export const pruneReservations: Pruner = async ({ db }, now) => {
  const ended = db.deleteFrom("coin_reservations").where("expires_at", "<=", now);
  return Number((await ended.executeTakeFirstOrThrow()).numDeletedRows);
};
