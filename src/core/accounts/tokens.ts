// The bearer tokens that are not API keys: for a person, a paired device and the command line.
import { randomUUID } from "node:crypto";
import { MINUTE, type Millis, SECOND, WEEK } from "../../lib/clock.ts";
import type { Pruner } from "../store/prune.ts";
import { isSameSecret, type Secret } from "../store/secret.ts";
import type { Db, Tx } from "../store/store.ts";
import type { Account } from "./caller.ts";

const SESSION_LIFETIME: Millis = WEEK;

/** Returns a JWT, as 0watch does. It is valid only with its row, so signing out revokes it. */
export async function openSession(
  tx: Tx,
  secret: Secret,
  account: Account,
  now: Millis,
): Promise<string> {
  const { SignJWT } = await import("jose");
  const session = { uid: randomUUID(), account_id: account.id, expires_at: now + SESSION_LIFETIME };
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

/** The access tokens that came of a login end too. */
export async function endSessions(tx: Tx, accountId: number, except = ""): Promise<void> {
  const others = tx.db.deleteFrom("sessions").where("uid", "!=", except);
  await others.where("account_id", "=", accountId).execute();
  const logins = tx.db.deleteFrom("api_keys").where("token_kind", "=", "login");
  await logins.where("account_id", "=", accountId).execute();
}

export const pruneSessions: Pruner = async ({ db }, now) => {
  const old = db.deleteFrom("sessions").where("expires_at", "<", now);
  return Number((await old.executeTakeFirstOrThrow()).numDeletedRows);
};

export const DEVICE_PREFIX = "device.";
export const DEVICE_TOKEN_LIFETIME: Millis = 30 * MINUTE;

/** A paired device's token. Its key is looked up at each use, so revocation is immediate. */
export interface DeviceToken {
  keyId: number;
  issuedAt: Millis;
}

export function deviceToken(secret: Secret, { keyId, issuedAt }: DeviceToken): string {
  const payload = `${keyId}.${issuedAt}`;
  return `${DEVICE_PREFIX}${payload}.${secret.sign("device", payload)}`;
}

export function readDeviceToken(
  secret: Secret,
  text: string,
  now: Millis,
): DeviceToken | undefined {
  const [, keyId = 0, issuedAt = 0] = text.split(".").map(Number);
  const token = { keyId, issuedAt };
  const genuine = isSameSecret(text, deviceToken(secret, token));
  return genuine && now < issuedAt + DEVICE_TOKEN_LIFETIME ? token : undefined;
}

/** Lets a command that has the tower's secret act as its owner, for a minute. */
export function shellToken(secret: Secret, now: Millis): string {
  return `shell.${now}.${secret.sign("shell", String(now))}`;
}

export function isShellToken(secret: Secret, token: string, now: Millis): boolean {
  const madeAt = Number(/^shell\.(\d+)\./.exec(token)?.[1]);
  return Math.abs(now - madeAt) < MINUTE && isSameSecret(token, shellToken(secret, madeAt));
}
