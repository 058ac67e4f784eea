import type { Millis } from "../../../lib/clock.ts";
import { DamagedColumn } from "../../store/columns.ts";
import { type SealedRow, sealInto } from "../../store/sealed.ts";
import type { Secret } from "../../store/secret.ts";
import type { Db, Tx } from "../../store/store.ts";

export async function findDevice(
  db: Db,
  secret: Secret,
  token: string,
): Promise<number | undefined> {
  const query = db.selectFrom("devices").select("id");
  return (await query.where("token_digest", "=", secret.digest(token)).executeTakeFirst())?.id;
}

export interface Device {
  id: number;
  isNew: boolean;
}

/** The device for each push token. New ones are stored, and known ones are marked as alive. */
export async function admitDevices(
  tx: Tx,
  secret: Secret,
  tokens: string[],
  now: Millis,
): Promise<Map<string, Device>> {
  // In one order everywhere, so that two instances cannot each wait for the other's rows.
  const offers = [...new Set(tokens)].sort().map((token) => {
    const token_digest = secret.digest(token);
    const token_sealed = secret.seal("devices.token_sealed", { token_digest }, token);
    return { token, row: { token_digest, token_sealed, called_at: now, dead: 0 } as const };
  });
  const rows = await tx.db
    .insertInto("devices")
    .values(offers.map(({ row }) => row))
    .onConflict((conflict) => conflict.column("token_digest").doUpdateSet({ called_at: now }))
    .returningAll()
    .execute();
  const devices = new Map<string, Device>();
  for (const { token, row: offer } of offers) {
    const row = rows.find(({ token_digest }) => offer.token_digest.equals(token_digest));
    if (!row) throw new Error("a device was not stored");
    if (row.dead) await markDeviceAlive(tx, row.id, now);
    // Sealing is randomised, so if our ciphertext comes back, the row is new.
    const isNew = offer.token_sealed.equals(row.token_sealed);
    if (!isNew && tokenOf(row, secret) instanceof DamagedColumn)
      await sealInto(tx, secret, "devices.token_sealed", row, token);
    devices.set(token, { id: row.id, isNew });
  }
  return devices;
}

/** A device that calls is alive, whatever Expo said of it, so its held pushes are sent. */
export async function markDeviceAlive(tx: Tx, id: number, now: Millis): Promise<void> {
  await tx.db
    .updateTable("devices")
    .set({ called_at: now, dead: 0 })
    .where("id", "=", id)
    .execute();
  const { numUpdatedRows } = await tx.db
    .updateTable("outbox")
    .set({ state: "waiting", due_at: now })
    .where("recipient_id", "=", id)
    .where("state", "=", "parked")
    .where("channel", "=", "expo")
    .executeTakeFirstOrThrow();
  if (numUpdatedRows > 0) tx.announce("outbox");
}

/** Marks a token dead, unless the device has called since `asOf`. Returns whether it is dead. */
export async function markDeviceDead(tx: Tx, id: number, asOf: Millis): Promise<boolean> {
  const { numUpdatedRows } = await tx.db
    .updateTable("devices")
    .set({ dead: 1 })
    .where("id", "=", id)
    .where((eb) => eb.or([eb("called_at", "<=", asOf), eb("dead", "=", 1)]))
    .executeTakeFirstOrThrow();
  return numUpdatedRows > 0;
}

/** The push tokens of those devices that are not dead. */
export async function liveTokens(
  db: Db,
  secret: Secret,
  ids: number[],
): Promise<Map<number, string | DamagedColumn>> {
  const rows = await db
    .selectFrom("devices")
    .selectAll()
    .where("id", "in", ids)
    .where("dead", "=", 0)
    .execute();
  return new Map(rows.map((row) => [row.id, tokenOf(row, secret)]));
}

/** The error is returned, so that one damaged token holds up no other phone's push. */
function tokenOf(row: SealedRow<"devices.token_sealed">, secret: Secret): string | DamagedColumn {
  try {
    return secret.unseal("devices.token_sealed", row);
  } catch (error) {
    if (error instanceof DamagedColumn) return error;
    throw error;
  }
}
