import type { Millis } from "../../../lib/clock.ts";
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
  const offers = [...new Set(tokens)].sort().map((token) => ({
    token,
    row: {
      token_digest: secret.digest(token),
      token_sealed: secret.seal(token),
      called_at: now,
      dead: 0,
    } as const,
  }));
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
    devices.set(token, { id: row.id, isNew: offer.token_sealed.equals(row.token_sealed) });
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
): Promise<Map<number, string>> {
  const rows = await db
    .selectFrom("devices")
    .select(["id", "token_sealed"])
    .where("id", "in", ids)
    .where("dead", "=", 0)
    .execute();
  return new Map(rows.map((row) => [row.id, secret.unseal(row.token_sealed)]));
}
