import { randomBytes } from "node:crypto";
import { z } from "zod";
import type { Clock } from "../../lib/clock.ts";
import { expecting } from "../http/fields.ts";
import { Refusal } from "../http/refusal.ts";
import type { Secret } from "../store/secret.ts";
import { type Db, type Store, type Tx, takeLock } from "../store/store.ts";
import type { Audit } from "./audit.ts";
import type { Account } from "./caller.ts";
import { issueKey, type KeyView, revokeKeys } from "./keys.ts";
import type { PasswordHashes } from "./passwords.ts";
import { endSessions } from "./tokens.ts";

export interface AccountParts {
  store: Store;
  secret: Secret;
  clock: Clock;
  audit: Audit;
}

type Parts = Omit<AccountParts, "store">;

export const emailAddress = z
  .string(expecting("a string"))
  .trim()
  .toLowerCase()
  .max(254, "must be at most 254 characters")
  .regex(z.regexes.html5Email, "must be an email address")
  .regex(/@.+\./, "must be an email address");

export function findAccount(db: Db, email: string): Promise<Account | undefined> {
  return db.selectFrom("accounts").selectAll().where("email", "=", email).executeTakeFirst();
}

export function findOwner(db: Db): Promise<Account | undefined> {
  return db.selectFrom("accounts").selectAll().where("is_owner", "=", 1).executeTakeFirst();
}

export function requireEnabled({ disabled_at }: Account): void {
  if (disabled_at === null) return;
  throw new Refusal(401, "The tower's owner has disabled this account.", {
    code: "ACCOUNT_DISABLED",
  });
}

/** The token in the set-up link. Every instance accepts it until there is an owner. */
export function setupToken(secret: Secret): string {
  return secret.sign("setup", "owner");
}

export interface NewAccount extends PasswordHashes {
  email: string;
  owner: boolean;
  /** True for an account that signs itself up, which gets the free tier's limits. */
  metered?: boolean;
  /** Set only if somebody is shown the key, which has every scope. */
  withKey?: boolean;
  /** Who makes it, for the audit log. */
  actor: string;
}

export interface CreatedAccount {
  account: Account;
  /** Present if it was asked for. */
  firstKey: { apiKey: string; key: KeyView } | undefined;
}

/** Makes an account, with a workspace of its own. */
export async function createAccount(
  tx: Tx,
  parts: Parts,
  newAccount: NewAccount,
): Promise<CreatedAccount> {
  const { email, passwordHash, hmacHash, owner, metered, actor } = newAccount;
  const now = parts.clock.now();
  await takeLock(tx, "accounts");
  if (owner && (await findOwner(tx.db))) {
    throw new Refusal(403, "This link has been used: the tower has an owner. Sign in instead.");
  }
  if (await findAccount(tx.db, email)) throw new Refusal(409, "email: is already registered");
  const workspace = await tx.db
    .insertInto("workspaces")
    .values({ name: email, created_at: now })
    .returning("id")
    .executeTakeFirstOrThrow();
  const account = await tx.db
    .insertInto("accounts")
    .values({
      public_id: `acct_${randomBytes(6).toString("hex")}`,
      email,
      password_hash: passwordHash,
      hmac_hash: hmacHash ?? null,
      is_owner: owner ? 1 : 0,
      tier: metered ? "free" : null,
      workspace_id: workspace.id,
      created_at: now,
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  await tx.db
    .insertInto("members")
    .values({ workspace_id: workspace.id, account_id: account.id, role: "admin", added_at: now })
    .execute();
  const firstKey = newAccount.withKey
    ? await issueKey(tx, { secret: parts.secret, now }, account, { name: "Made with the account" })
    : undefined;
  const details = { email, owner, keyId: firstKey?.key.id, name: firstKey?.key.name };
  await parts.audit.record(tx, { actor, workspaceId: workspace.id }, "account.created", details);
  return { account, firstKey };
}

/** Recovers a locked-out account: sets a new password, and removes TOTP and all sessions. */
export async function resetAccount(
  tx: Tx,
  { audit, clock }: Parts,
  account: Account,
  reset: PasswordHashes & { revokeKeys: boolean; actor: string },
): Promise<void> {
  await tx.db
    .updateTable("accounts")
    .set({
      password_hash: reset.passwordHash,
      hmac_hash: reset.hmacHash ?? null,
      totp_sealed: null,
      totp_step: null,
    })
    .where("id", "=", account.id)
    .execute();
  await endSessions(tx, account.id);
  const keysRevoked = reset.revokeKeys
    ? await revokeKeys(tx, { account_id: account.id }, clock.now())
    : 0;
  const who = { actor: reset.actor, workspaceId: account.workspace_id };
  await audit.record(tx, who, "account.reset", { email: account.email, keysRevoked });
}
