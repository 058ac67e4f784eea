// Checking a password or a TOTP code. Every way in shares one throttle and one audit trail.
import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { expecting } from "../http/fields.ts";
import { Refusal } from "../http/refusal.ts";
import { clientOf } from "../http/server.ts";
import type { Tx } from "../store/store.ts";
import { type AccountParts, findAccount, requireEnabled } from "./accounts.ts";
import { type Account, selfActor } from "./caller.ts";
import { hashPasswordHmac, verifyPassword } from "./passwords.ts";
import { countAttempt, type SignInAttempt, uncountAttempt } from "./throttle.ts";
import { hasTotp, useTotpCode } from "./totp.ts";

export const passwordField = z
  .string(expecting("a string"))
  .min(1, "is missing")
  .max(1024, "is too long");
export const codeField = z.string(expecting("a string")).max(20, "is too long");
export const totpField = codeField.optional().describe("The current code, if the account has TOTP");

export interface Credentials {
  email: string;
  password: string;
  /** Set if `password` is its HMAC, as BitGo's SDK sends it. */
  isHmac?: boolean | undefined;
  totp?: string | undefined;
}

/** Attempts are counted by email and password hash, so a new password starts at zero. */
function attemptOf(request: FastifyRequest, email: string, known?: Account): SignInAttempt {
  return { address: clientOf(request), email: `${email} ${known?.password_hash ?? ""}` };
}

function wrongCode(status: number, given: string | undefined): Refusal {
  const problem = given ? "is wrong, or has been used" : "is missing";
  return new Refusal(status, `totp: the authenticator's code ${problem}`, {
    code: "TOTP_REQUIRED",
  });
}

/** Checks the password and any TOTP code, and then runs `work`. Failed attempts are throttled. */
export async function withCredentials<T>(
  { store, secret, clock, audit }: AccountParts,
  request: FastifyRequest,
  { email, password, isHmac, totp }: Credentials,
  status: 401 | 403,
  work: (tx: Tx, account: Account) => Promise<T>,
): Promise<T> {
  const known = await findAccount(store.db, email);
  const attempt = attemptOf(request, email, known);
  const isLast = await store.write((tx) => countAttempt(tx, secret, attempt, clock.now()));
  const stored = isHmac ? known?.hmac_hash : known?.password_hash;
  const isRight = await verifyPassword(password, stored ?? undefined);
  // A password that an earlier release stored can be given its second hash only now.
  const hmac_hash = isRight && !known?.hmac_hash && (await hashPasswordHmac(email, password));

  /** The refusal is returned, so that its entry in the audit log is kept. */
  async function refuse(tx: Tx, refusal: Refusal, reason?: string): Promise<{ refusal: Refusal }> {
    // What was typed for an unknown email may be a password.
    const who = known ? selfActor(known) : { actor: "an unknown email", workspaceId: null };
    if (reason) await audit.record(tx, who, "session.refused", { address: request.ip, reason });
    if (isLast) await audit.record(tx, who, "session.locked_out", { address: request.ip });
    return { refusal };
  }

  const outcome = await store.write(async (tx): Promise<{ refusal: Refusal } | { result: T }> => {
    const account = await findAccount(tx.db, email);
    // The password may have been reset while it was being checked.
    if (!isRight || !account || account.password_hash !== known?.password_hash) {
      const wrong = new Refusal(status, "Invalid credentials", { code: "INVALID_CREDENTIALS" });
      const reason = stored ? "wrong password" : "its password has no HMAC yet";
      return refuse(tx, wrong, known ? reason : "no such account");
    }
    requireEnabled(account);
    const given = { code: totp ?? "", secret, now: clock.now() };
    if (hasTotp(account) && !(await useTotpCode(tx, account, given)))
      return refuse(tx, wrongCode(status, totp), totp && "right password, wrong code");
    await uncountAttempt(tx, secret, attempt);
    if (hmac_hash) {
      const { id, password_hash } = account;
      const update = tx.db.updateTable("accounts").set({ hmac_hash });
      await update.where((eb) => eb.and({ id, password_hash })).execute();
    }
    return { result: await work(tx, account) };
  });
  if ("refusal" in outcome) throw outcome.refusal;
  return outcome.result;
}

/** Uses up a TOTP code of an account that is signed in. An account without TOTP is refused. */
export async function requireCode(
  { store, secret, clock, audit }: AccountParts,
  request: FastifyRequest,
  account: Account,
  code: string | undefined,
): Promise<void> {
  if (!hasTotp(account)) {
    const message =
      "This takes an authenticator's code, and the account has none. Turn TOTP on in the dashboard, under Account, or use an API key.";
    throw new Refusal(403, message, { code: "TOTP_OFF" });
  }
  if (!code) throw wrongCode(401, code);
  const attempt = attemptOf(request, account.email, account);
  const isRight = await store.write(async (tx) => {
    const now = clock.now();
    const isLast = await countAttempt(tx, secret, attempt, now);
    if (await useTotpCode(tx, account, { code, secret, now })) {
      await uncountAttempt(tx, secret, attempt);
      return true;
    }
    const [who, address] = [selfActor(account), request.ip];
    await audit.record(tx, who, "session.refused", {
      address,
      reason: "a token gave a wrong code",
    });
    if (isLast) await audit.record(tx, who, "session.locked_out", { address });
    return false;
  });
  if (!isRight) throw wrongCode(401, code);
}
