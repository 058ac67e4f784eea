import { type Millis, SECOND } from "../../lib/clock.ts";
import type { Secret } from "../store/secret.ts";
import type { Tx } from "../store/store.ts";
import type { Account } from "./caller.ts";

const PERIOD: Millis = 30 * SECOND;

export function hasTotp(account: Account): boolean {
  return account.totp_step !== null;
}

export async function newTotp(email: string): Promise<{ secret: string; uri: string }> {
  const { TOTP } = await import("otpauth");
  const totp = new TOTP({ issuer: "Belfry", label: email });
  return { secret: totp.secret.base32, uri: totp.toString() };
}

/** Accepts a code of this time step or an adjacent one, once. The first one turns TOTP on. */
export async function useTotpCode(
  tx: Tx,
  account: Account,
  { code, secret, now }: { code: string; secret: Secret; now: Millis },
): Promise<boolean> {
  if (!account.totp_sealed) return false;
  const { TOTP } = await import("otpauth");
  const totp = new TOTP({ secret: secret.unseal("accounts.totp_sealed", account) });
  const token = code.replaceAll(" ", "");
  const drift = /^\d{6}$/.test(token) ? totp.validate({ token, timestamp: now, window: 1 }) : null;
  if (drift === null) return false;
  const step = Math.floor(now / PERIOD) + drift;
  const { numUpdatedRows } = await tx.db
    .updateTable("accounts")
    .set({ totp_step: step })
    .where("id", "=", account.id)
    .where("totp_sealed", "=", account.totp_sealed)
    .where((eb) => eb.or([eb("totp_step", "is", null), eb("totp_step", "<", step)]))
    .executeTakeFirstOrThrow();
  return numUpdatedRows > 0;
}
