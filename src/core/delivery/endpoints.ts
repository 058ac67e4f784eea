import type { Selectable } from "kysely";
import { DAY, MINUTE, type Millis } from "../../lib/clock.ts";
import type { Schema } from "../store/schema.ts";
import { NOT_SEALED_YET, sealInto } from "../store/sealed.ts";
import type { Secret } from "../store/secret.ts";
import { type Db, type Tx, takeLock } from "../store/store.ts";
import type { Target } from "./channels/channel.ts";
import { abandon, forget, type Message } from "./messages.ts";

export type Endpoint = Selectable<Schema["endpoints"]>;

/** How long a secret still signs after it was rotated out. */
export const OLD_SECRET_LIFE: Millis = DAY;

export const ROTATION_GAP: Millis = 5 * MINUTE;

/** The event types that `--notify` subscribes to. */
const ALARMS = ["vault.triggered", "vault.deleted", "tower.*", "webhook.suspended"];

export function findEndpoint(db: Db, id: number): Promise<Endpoint | undefined> {
  return db.selectFrom("endpoints").selectAll().where("id", "=", id).executeTakeFirst();
}

/** The secrets that sign an endpoint's requests now, the newest first. */
export function secretsOf(endpoint: Endpoint, secret: Secret, now: Millis): string[] {
  const { secret_sealed, old_secret_sealed, rotated_at } = endpoint;
  const secrets = secret_sealed ? [secret.unseal("endpoints.secret_sealed", endpoint)] : [];
  if (old_secret_sealed && now < (rotated_at ?? 0) + OLD_SECRET_LIFE)
    secrets.push(secret.unseal("endpoints.old_secret_sealed", endpoint));
  return secrets;
}

/** The secret that it replaces goes on signing for `OLD_SECRET_LIFE`. */
export async function replaceSecret(
  { db }: Tx,
  secret: Secret,
  endpoint: Endpoint,
  fresh: string,
  now: Millis,
): Promise<void> {
  const [old] = secretsOf(endpoint, secret, now);
  await db
    .updateTable("endpoints")
    .set({
      secret_sealed: secret.seal("endpoints.secret_sealed", endpoint, fresh),
      old_secret_sealed: old ? secret.seal("endpoints.old_secret_sealed", endpoint, old) : null,
      rotated_at: now,
    })
    .where("id", "=", endpoint.id)
    .execute();
}

export async function messagesOf(
  db: Db,
  endpointId: number,
  states: Message["state"][],
  since: Millis = 0,
): Promise<number[]> {
  const rows = await db
    .selectFrom("messages")
    .select("id")
    .where("endpoint_id", "=", endpointId)
    .where("state", "in", states)
    .where("at", ">=", since)
    .where("simulation", "=", 0)
    .orderBy("id")
    .execute();
  return rows.map(({ id }) => id);
}

/** Turns an endpoint on or off. What it was owed when it went off can be replayed later. */
export async function setState(
  tx: Tx,
  id: number,
  { state, reason = null, now }: { state: Endpoint["state"]; reason?: string | null; now: Millis },
): Promise<void> {
  const update = tx.db.updateTable("endpoints").where("id", "=", id);
  await update.set({ state, state_reason: reason }).execute();
  if (state === "active") return;
  await abandon(tx, await messagesOf(tx.db, id, ["pending"]), "the webhook was off", now);
}

/** Whether it was paused because whoever made it may no longer manage its workspace. */
export function isDisowned({ state, state_reason }: Endpoint): boolean {
  return state === "inactive" && state_reason !== null;
}

export async function removeEndpoint(tx: Tx, id: number): Promise<void> {
  // Wait for any transaction that is queueing a message for it.
  await takeLock(tx, "events");
  const rows = await tx.db
    .selectFrom("messages")
    .select("id")
    .where("endpoint_id", "=", id)
    .execute();
  await forget(
    tx,
    rows.map((row) => row.id),
  );
  await tx.db.deleteFrom("endpoints").where("id", "=", id).execute();
}

interface EndpointSpec {
  origin: "flag" | "contact";
  target: Pick<Target, "url" | "kind">;
  now: Millis;
}

function digestOf(
  secret: Secret,
  origin: EndpointSpec["origin"],
  { url }: EndpointSpec["target"],
): Buffer {
  return secret.digest(`${origin} ${url}`);
}

/** Finds or creates the endpoint for a URL that belongs to no workspace. */
export async function ensureEndpoint(
  tx: Tx,
  secret: Secret,
  { origin, target, now }: EndpointSpec,
): Promise<{ id: number; isNew: boolean }> {
  const origin_digest = digestOf(secret, origin, target);
  const made = await tx.db
    .insertInto("endpoints")
    .values({
      origin,
      origin_digest,
      trusted: origin === "flag" ? 1 : 0,
      kind: target.kind,
      url_sealed: NOT_SEALED_YET,
      events: "[]",
      confirmations: 0,
      state: "active",
      created_at: now,
    })
    .onConflict((conflict) => conflict.column("origin_digest").doNothing())
    .returning("id")
    .executeTakeFirst();
  if (made) await sealInto(tx, secret, "endpoints.url_sealed", made, target.url);
  const find = tx.db
    .selectFrom("endpoints")
    .select("id")
    .where("origin_digest", "=", origin_digest);
  return { ...(made ?? (await find.executeTakeFirstOrThrow())), isNew: made !== undefined };
}

/** Stores the `--notify` endpoints of this start. Returns the ids of the new ones. */
export async function storeFlagEndpoints(
  tx: Tx,
  secret: Secret,
  flags: { targets: Target[]; signingSecret: string | undefined; now: Millis },
): Promise<number[]> {
  const { targets, signingSecret, now } = flags;
  await takeLock(tx, "events");
  const wanted: { id: number; isNew: boolean }[] = [];
  for (const target of targets) {
    wanted.push(await ensureEndpoint(tx, secret, { origin: "flag", target, now }));
  }
  for (const { id } of wanted) {
    const secret_sealed =
      signingSecret === undefined
        ? null
        : secret.seal("endpoints.secret_sealed", { id }, signingSecret);
    const settings = { secret_sealed, events: JSON.stringify(ALARMS) };
    await tx.db.updateTable("endpoints").set(settings).where("id", "=", id).execute();
  }
  return wanted.filter(({ isNew }) => isNew).map(({ id }) => id);
}

/** The stored `--notify` endpoints, each with the one of `targets` that it is, if any. */
async function storedFlags(
  db: Db,
  secret: Secret,
  targets: Target[],
): Promise<[number, string | undefined][]> {
  const query = db.selectFrom("endpoints").select(["id", "origin_digest"]);
  return (await query.where("origin", "=", "flag").execute()).map(({ id, origin_digest }) => {
    const same = (target: Target) =>
      digestOf(secret, "flag", target).equals(origin_digest ?? Buffer.of());
    return [id, targets.find(same)?.url];
  });
}

export async function hasFlags(db: Db, secret: Secret, targets: Target[]): Promise<boolean> {
  if (targets.length === 0) return true;
  const stored = await storedFlags(db, secret, targets);
  return targets.every((target) => stored.some(([, url]) => url === target.url));
}

/** Removes the stored `--notify` endpoints that are not among `targets`, and returns how many. */
export async function dropOtherFlags(tx: Tx, secret: Secret, targets: Target[]): Promise<number> {
  const others = (await storedFlags(tx.db, secret, targets)).filter(([, url]) => !url);
  for (const [id] of others) await removeEndpoint(tx, id);
  return others.length;
}
