import { randomUUID } from "node:crypto";
import { type Millis, SECOND, WEEK } from "../../lib/clock.ts";
import type { Pruner } from "../store/prune.ts";
import type { Secret } from "../store/secret.ts";
import type { Db, Tx } from "../store/store.ts";
import type { Account } from "./caller.ts";

const LIFE: Millis = WEEK;

/** Returns a JWT, as 0watch does. It only names a row, so that signing out really ends it. */
export async function openSession(
  tx: Tx,
  secret: Secret,
  account: Account,
  now: Millis,
): Promise<string> {
  const { SignJWT } = await import("jose");
  const session = { uid: randomUUID(), account_id: account.id, expires_at: now + LIFE };
  await tx.db.insertInto("sessions").values(session).execute();
  return new SignJWT({ sub: account.public_id, jti: session.uid })
    .setProtectedHeader({ alg: "HS256", typ: "JWT" })
    .setIssuedAt(Math.floor(now / SECOND))
    .setExpirationTime(Math.floor(session.expires_at / SECOND))
    .sign(secret.subkey("session"));
}

export async function findSession(
  db: Db,
  secret: Secret,
  token: string,
  now: Millis,
): Promise<{ uid: string; account_id: number } | undefined> {
  const { jwtVerify } = await import("jose");
  const options = { algorithms: ["HS256"], currentDate: new Date(now) };
  const verified = await jwtVerify(token, secret.subkey("session"), options).catch(() => undefined);
  if (!verified?.payload.jti) return undefined;
  const query = db.selectFrom("sessions").select(["uid", "account_id"]);
  return query.where("uid", "=", verified.payload.jti).executeTakeFirst();
}

export async function endSessions(tx: Tx, accountId: number, except = ""): Promise<void> {
  const others = tx.db.deleteFrom("sessions").where("uid", "!=", except);
  await others.where("account_id", "=", accountId).execute();
}

export const pruneSessions: Pruner = async ({ db }, now) => {
  const old = db.deleteFrom("sessions").where("expires_at", "<", now);
  return Number((await old.executeTakeFirstOrThrow()).numDeletedRows);
};
